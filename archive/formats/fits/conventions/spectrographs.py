"""This module declares the keywords of IRAF-era spectrographs, and of libraries of spectra."""

from archive.formats.fits.keywords.spec import Between, Clock, Count, Date, Keywords, Numbered, Pair

# The tasks setairmass and setjd write the middle of the exposure.
IRAF = Keywords(
    names=(
        Numbered("HDNAME", "HD"),
        Numbered("HIPNAME", "HIP"),
        Numbered("HRNAME", "HR"),
        Numbered("SAONAME", "SAO"),
        "BDNAME",
    ),
    centres=(Pair("TCSRA", "TCSDEC"), Pair("RA-D", "DEC-D")),
    starts=(Count("MJD-STR"), Clock("UT-STR"), Clock("UTSHUT"), Clock("UTOPEN")),
    obs_times=(Count("UTMJD"), Clock("UT-OBS"), Clock("UTOBS")),
    middles=(Clock("UTMIDDLE"), Clock("UTMID"), Count("HJD"), Count("BJD", scale="TDB")),
    ends=(Clock("UTC-END"), Clock("UTCEND"), Clock("UTSTOP"), Clock("EXPSTOP")),
)

KECK = Keywords(passbands=(Between("WAVEBLUE", "WAVERED", "um"),))

LIVERPOOL = Keywords(passbands=(Between("WAVSHORT", "WAVLONG", "Angstrom"),))

PYPEIT = Keywords(marks={"PYP_SPEC": ""}, mask_marks_good=True)

ANGLO_AUSTRALIAN = Keywords(centres=(Pair("MEANRA", "MEANDEC"),), exposures=("EXPOSED",))

# Each keyword begins with L for the large aperture, or S for the small one.
IUE = Keywords(
    marks={"TELESCOP": "^IUE$"},
    private=("SRA",),
    names=("LOBJECT", "LTARGET", "SOBJECT", "STARGET"),
    pointings=(Pair("LRA", "LDEC"), Pair("SRA", "SDEC")),
    obs_times=(Date("LDATEOBS"), Clock("LTIMEOBS"), Date("SDATEOBS"), Clock("STIMEOBS")),
    exposures=("LEXPTIME", "SEXPTIME"),
)

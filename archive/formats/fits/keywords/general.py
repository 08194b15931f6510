"""This module lists the keywords of the FITS standard, and others that many fields agree on."""

from archive.formats.fits.keywords.spec import Between, Clock, Count, Date, Keywords, Level, Pair

GENERAL = Keywords(
    names=("OBJECT", "TARGNAME", "OBJNAME", "TARGET", "OBJ_NAME", "FIELD"),
    targets=(
        Pair("RA_TARG", "DEC_TARG"),
        Pair("TARG_RA", "TARG_DEC"),
        Pair("RA_OBJ", "DEC_OBJ"),
        Pair("OBJ_RA", "OBJ_DEC"),
    ),
    pointings=(
        Pair("RA", "DEC"),
        Pair("OBJCTRA", "OBJCTDEC"),
        Pair("OBJRA", "OBJDEC"),
        Pair("OBJ-RA", "OBJ-DEC"),
        Pair("CAT-RA", "CAT-DEC"),
        Pair("RA2000", "DEC2000", system="icrs"),
        Pair("RAJ2000", "DECJ2000", system="icrs"),
        Pair("RAJ2000", "DEJ2000", system="icrs"),
        Pair("RA_J2000", "DEC_J2000", system="icrs"),
        Pair("RA1950", "DEC1950", system="b1950"),
    ),
    centres=(
        Pair("RA_NOM", "DEC_NOM"),
        Pair("RA_PNT", "DEC_PNT"),
        Pair("OBSRA", "OBSDEC"),
        Pair("RA_OBS", "DEC_OBS"),
        Pair("RA_DEG", "DEC_DEG"),
        Pair("RADEG", "DECDEG"),
        # This ranks below RA and DEC, since Keck once wrote radians here.
        Pair("TARGRA", "TARGDEC"),
        Pair("TELRA", "TELDEC"),
        Pair("TEL_RA", "TEL_DEC"),
        Pair("TEL-RA", "TEL-DEC"),
        Pair("RA-MNT", "DEC-MNT"),
    ),
    starts=(
        Count("EXPSTART"),
        Count("MJD-BEG"),
        Date("DATE-BEG"),
        Date("DATE_BEG"),
        Clock("TIME-BEG"),
        Clock("UTSTART"),
        Clock("UT-START"),
        Clock("UT_START"),
    ),
    obs_times=(
        *map(Count, ("MJD-OBS", "MJD_OBS", "MJDOBS", "OBSMJD")),
        *map(Date, ("DATE-OBS", "DATE_OBS", "DATEOBS", "UT-DATE", "UTDATE", "UT_DATE")),
        *map(Date, ("OBS-DATE", "OBS_DATE", "OBSDATE")),
        *map(Clock, ("TIME-OBS", "TIME_OBS", "TIMEOBS", "UT", "UT-TIME", "UTTIME", "UTC-OBS")),
        *map(Clock, ("OBS-TIME", "OBS_TIME", "OBSTIME")),
        Clock("UTC", in_seconds=True),
        *(Count(key, fallback=True) for key in ("JD", "JD-OBS", "JD_OBS", "OBSJD", "MJD")),
    ),
    middles=(Count("MJD-AVG"), Count("MJD-MID"), Date("DATE-AVG"), Date("DATE-MID")),
    ends=(
        *map(Count, ("MJD-END", "EXPEND", "MJD_END")),
        *map(Date, ("DATE-END", "DATE_END")),
        *map(Clock, ("TIME-END", "TIME_END", "UTEND", "UT-END", "UT_END")),
    ),
    exposures=("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME"),
    durations=("TEXPTIME", "TRUITIME", "ITIME", "INTTIME", "ELAPTIME"),
    bands=(
        "FILTER",
        "FILTNAM1",
        "GRATING",
        "FILTER1",
        "FILTER2",
        "FILTER3",
        "FILTNAME",
        "FILTER01",
    ),
    passbands=(
        Between("WAVELMIN", "WAVELMAX", "nm"),
        Between("WAVEMIN", "WAVEMAX", "Angstrom", "WAVEUNIT"),
        Between("MINWAVE", "MAXWAVE", "Angstrom"),
    ),
    levels=(
        # The unit is a physical brightness.
        Level("BUNIT", r"Jy|erg|\bW\b|magg|\bmag|^K(\b|_)"),
        Level("FLATCOR"),  # IRAF and ccdproc write this.
        Level("PROCTYPE", "InstCal"),  # NOIRLab writes PROCTYPE.
        Level("PROCTYPE", "Resampled|Stack|SkySub", 3),
        Level("RESAMPT1", level=3),  # SWarp writes this.
    ),
    longitudes=(
        *("OBSGEO-L", "SITELONG", "LONG-OBS", "OBS-LONG", "OBSLONG", "GEOLON", "SITELON"),
        *("LONGITUD", "LONG_OBS"),
    ),
)

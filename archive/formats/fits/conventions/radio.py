"""This module declares the keywords of radio telescopes.

It covers PSRFITS (Hotan et al. 2004), the output of correlators, and galactic pointings.
"""

from archive.formats.fits.keywords.spec import Around, Count, Date, Keywords, Pair
from archive.sky.times import UNIX_EPOCH

_GPS_EPOCH = 44244

# DATE-OBS is when the file was opened; the STT cards give the first sample.
PSRFITS = Keywords(
    marks={"FITSTYPE": "PSRFITS", "STT_IMJD": ""},
    names=("SRC_NAME",),
    starts=(Count("STT_IMJD", plus=(("STT_SMJD", 1), ("STT_OFFS", 1))),),
    obs_times=(Date("DATE-OBS", fallback=True),),
    durations=("SCANLEN",),
    passbands=(Around("OBSFREQ", "OBSBW", "MHz"),),
    private=("OBSFREQ",),
)
PSRFITS_EQUATORIAL = Keywords(
    marks={"COORD_MD": "^(J2000|EQUAT)"},
    private=("STT_CRD1",),
    centres=(Pair("STT_CRD1", "STT_CRD2"),),
)
PSRFITS_GALACTIC = Keywords(
    marks={"COORD_MD": "^GAL"},
    private=("STT_CRD1",),
    centres=(Pair("STT_CRD1", "STT_CRD2", system="galactic"),),
)

CORRELATORS = Keywords(
    starts=(
        Count("TIME", 1, UNIX_EPOCH, plus=(("MILLITIM", 1e-3),), scale="UTC", if_comment="unix"),
        Count("UNIXTIME", 1, UNIX_EPOCH, scale="UTC"),
        Count("GPSTIME", 1, _GPS_EPOCH, scale="GPS"),
    ),
    passbands=(Around("FREQCENT", "BANDWDTH", "MHz"),),
)

GALACTIC = Keywords(
    centres=[
        Pair(longitude, latitude, system="galactic")
        for longitude, latitude in (
            ("GLON", "GLAT"),
            ("GLONG", "GLAT"),
            ("GAL_LON", "GAL_LAT"),
            ("GAL_LONG", "GAL_LAT"),
            ("GALLON", "GALLAT"),
            ("GAL_L", "GAL_B"),
            ("LII", "BII"),
        )
    ],
)

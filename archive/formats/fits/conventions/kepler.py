"""This module declares the keywords of Kepler, K2 and TESS, and of lightkurve's files."""

from archive.formats.fits.keywords.spec import Epoch, Keywords, Level, Numbered, Pair
from archive.sky.times import JD_ZERO

# These bits of QUALITY are the default masks of lightkurve 2.6.
_BAD_IN_BOTH = {
    "attitude tweak": 1,
    "safe mode": 2,
    "coarse point": 4,
    "Earth point": 8,
    "desaturation": 32,
}
_BAD_IN_KEPLER = _BAD_IN_BOTH | {
    "manual exclusion": 1 << 8,
    "detector anomaly": 1 << 14,
    "no data": 1 << 16,
    "thruster firing": 1 << 20,
}
_BAD_IN_TESS = _BAD_IN_BOTH | {
    "Argabrightening": 1 << 4,
    "manual exclusion": 1 << 7,
    "impulsive outlier": 1 << 9,
    "bad calibration": 1 << 14,
}

KEPLER = Keywords(
    marks={"TELESCOP": "^Kepler$", "MISSION": "^(Kepler|K2)$", "TIME_FORMAT": "bkjd"},
    names=(
        "OBJECT",
        Numbered("KEPLERID", "EPIC", minimum=200_000_000),
        Numbered("KEPLERID", "KIC"),
    ),
    epoch=Epoch(2454833 - JD_ZERO, scale="TDB", origin="barycentric"),
    exposures=("EXPOSURE",),
    levels=(Level("PROCVER"),),
    bad_flags=sum(_BAD_IN_KEPLER.values()),
)

TESS = Keywords(
    marks={"TELESCOP": "^TESS$", "MISSION": "^TESS$", "TIME_FORMAT": "btjd"},
    misleading=("KEPLERID",),  # Some tools put the TIC number there.
    names=("OBJECT", Numbered("TICID", "TIC"), Numbered("TIC_ID", "TIC")),
    centres=(Pair("CEN_RA", "CEN_DEC"),),
    epoch=Epoch(2457000 - JD_ZERO, scale="TDB", origin="barycentric"),
    exposures=("EXPOSURE",),
    levels=(Level("PROCVER"),),
    bad_flags=sum(_BAD_IN_TESS.values()),
)

"""Kepler, K2 and TESS, and the files that lightkurve makes of them."""

from archive.formats.fits.keywords.declared import Epoch, Keywords, Numbered
from archive.sky.times import JD_ZERO

KEPLER = Keywords(
    marks={"TELESCOP": "^Kepler$", "MISSION": "^(Kepler|K2)$", "TIME_FORMAT": "bkjd"},
    names=(
        "OBJECT",
        Numbered("KEPLERID", "EPIC", least=200_000_000),
        Numbered("KEPLERID", "KIC"),
    ),
    epoch=Epoch(2454833 - JD_ZERO, scale="TDB"),
    exposures=("EXPOSURE",),
)

TESS = Keywords(
    marks={"TELESCOP": "^TESS$", "MISSION": "^TESS$", "TIME_FORMAT": "btjd"},
    misleading=("KEPLERID",),  # some tools put the TIC number there
    names=("OBJECT", Numbered("TICID", "TIC")),
    epoch=Epoch(2457000 - JD_ZERO, scale="TDB"),
    exposures=("EXPOSURE",),
)

"""This module declares ESO's keywords, by its Data Interface Control Document."""

from archive.formats.fits.keywords.spec import Clock, Keywords, Level, Pair

# No marks are needed: these keywords are unmistakable, and ESO uses the general ones as usual.
ESO = Keywords(
    names=("ESO OBS TARG NAME",),
    centres=(Pair("ESO TEL TARG ALPHA", "ESO TEL TARG DELTA", unit="packed"),),
    starts=(Clock("TM-START", in_seconds=True), Clock("TM_START", in_seconds=True)),
    ends=(Clock("TM-END", in_seconds=True), Clock("TM_END", in_seconds=True)),
    bands=("ESO INS FILT1 NAME", "ESO INS FILT2 NAME", "ESO INS FILT NAME"),
    levels=(Level("ESO PRO CATG"), Level("PRODCATG")),
    longitudes=("ESO TEL GEOLON",),
)

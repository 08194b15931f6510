"""This module declares the keywords of the Hubble Space Telescope, by its data handbooks."""

from archive.formats.fits.keywords.spec import Around, Keywords, Level, Pair

HST = Keywords(
    marks={"TELESCOP": "^HST$"},
    names=("TARGNAME",),
    centres=(Pair("RA_APER", "DEC_APER"), Pair("RA_V1", "DEC_V1")),
    exposures=("EXPTIME",),  # EXPOSURE is the time of one readout.
    bands=("FILTER", "FILTNAM1", "GRATING", "FILTER1", "FILTER2", "OPT_ELEM", "FILTNAM2"),
    # PHOTBW is an r.m.s. width, which the factor turns into a FWHM.
    passbands=(Around("PHOTPLAM", "PHOTBW", "Angstrom", widths=2.355),),
    levels=(
        *(Level(step, "COMPLETE") for step in ("FLATCORR", "X1DCORR")),
        Level("FLATDONE", "PERFORMED"),
        Level("NDRIZIM", level=3),
    ),
)

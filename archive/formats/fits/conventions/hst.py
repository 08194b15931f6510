"""The Hubble Space Telescope, by its data handbooks."""

from archive.formats.fits.keywords.spec import Around, Keywords, Level, Pair

HST = Keywords(
    marks={"TELESCOP": "^HST$"},
    names=("TARGNAME",),
    centres=(Pair("RA_APER", "DEC_APER"), Pair("RA_V1", "DEC_V1")),
    exposures=("EXPTIME",),  # EXPOSURE is that of one readout
    bands=("FILTER", "FILTNAM1", "GRATING", "FILTER1", "FILTER2", "OPT_ELEM", "FILTNAM2"),
    passbands=(Around("PHOTPLAM", "PHOTBW", "Angstrom", widths=2.355),),  # from an r.m.s. to a FWHM
    levels=(
        *(Level(step, "COMPLETE") for step in ("FLATCORR", "X1DCORR")),
        Level("FLATDONE", "PERFORMED"),
        Level("NDRIZIM", level=3),
    ),
)

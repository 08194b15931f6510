"""The Hubble Space Telescope, by its data handbooks."""

from archive.formats.fits.keywords.declared import Keywords, Pair

HST = Keywords(
    marks={"TELESCOP": "^HST$"},
    names=("TARGNAME",),
    centres=(Pair("RA_APER", "DEC_APER"), Pair("RA_V1", "DEC_V1")),
    exposures=("EXPTIME",),  # EXPOSURE is that of one readout
    bands=("FILTER", "FILTNAM1", "GRATING", "FILTER1", "FILTER2", "OPT_ELEM", "FILTNAM2"),
)

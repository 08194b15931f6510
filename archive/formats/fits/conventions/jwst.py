"""This module declares the keywords of the James Webb Space Telescope, by its dictionary."""

from archive.formats.fits.keywords.spec import Count, Keywords, Level, Pair

JWST = Keywords(
    marks={"TELESCOP": "^JWST$", "DATAMODL": ""},
    misleading=("EXPOSURE",),  # This is the serial number of the exposure.
    private=("DURATION",),
    names=("SRCNAME", "TARGNAME", "TARGPROP"),
    sources=(Pair("SRCRA", "SRCDEC"),),
    centres=(Pair("RA_REF", "DEC_REF"),),
    middles=(Count("EXPMID"),),
    exposures=("EFFEXPTM", "XPOSURE"),
    durations=("DURATION",),
    bands=("PUPIL", "FILTER", "GRATING"),  # A filter in the pupil wheel is the narrower one.
    levels=(Level("S_PHOTOM", "COMPLETE"), Level("S_RESAMP", "COMPLETE", 3)),
)

"""This module declares SOFIA's keywords, by its dictionary. Right ascensions are in hours."""

from archive.formats.fits.keywords.spec import Keywords, Pair

SOFIA = Keywords(
    marks={"TELESCOP": "^SOFIA", "MISSN-ID": ""},
    private=("OBJRA", "OBSRA", "TELRA"),
    pointings=(Pair("OBJRA", "OBJDEC", unit="hours"),),
    centres=(Pair("OBSRA", "OBSDEC", unit="hours"), Pair("TELRA", "TELDEC", unit="hours")),
)

"""The airborne observatory SOFIA, by its keyword dictionary. Its right ascensions are hours."""

from archive.formats.fits.keywords.spec import Keywords, Pair

SOFIA = Keywords(
    marks={"TELESCOP": "^SOFIA", "MISSN-ID": ""},
    private=("OBJRA", "OBSRA", "TELRA"),
    pointings=(Pair("OBJRA", "OBJDEC", unit="hours"),),
    centres=(Pair("OBSRA", "OBSDEC", unit="hours"), Pair("TELRA", "TELDEC", unit="hours")),
)

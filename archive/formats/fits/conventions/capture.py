"""This module declares the keywords of capture programs, stacking programs and smart telescopes.

They share SBIG's FITS extensions, which are among the general keywords. INDI and the ASIAIR use no
others. SharpCap's "JNOW" and the Dwarf's "end of exposure" stand in comments, which the general
rules read.
"""

from archive.formats.fits.keywords.spec import Count, Date, Keywords, Level, Pair

# RA and DEC are the mount's, which may be far off before a plate is solved.
NINA = Keywords(
    marks={"SWCREATE": r"N\.?I\.?N\.?A"},
    targets=(Pair("OBJCTRA", "OBJCTDEC"),),
    private=("OBJCTRA",),
    obs_times=(Date("DATE-UTC", scale="UTC"),),
)

MAXIM_DL = Keywords(
    middles=(Date("MIDPOINT"), Count("JD-HELIO")), levels=(Level("CALSTAT", "[DF]"),)
)

SHARPCAP = Keywords(middles=(Count("JD_UTC", scale="UTC"),))

SIRIL = Keywords(
    marks={"PROGRAM": "Siril", "STACKCNT": "", "NCOMBINE": ""},
    private=("LIVETIME",),
    totals=("LIVETIME",),
)

SEESTAR = Keywords(totals=("TOTALEXP", "TOTEXP"))

DWARF = Keywords(exposures=("EXP",))

UNISTELLAR = Keywords(centres=(Pair("FOVRA", "FOVDEC"),))

"""This module describes tables and columns in the terms of the Virtual Observatory."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from archive.errors import UsageError
from archive.model.columns import FILE_LAYOUT, SEARCH_LAYOUT, ResultLayout
from archive.model.results import Cell

_DEFAULT_AUTHORITY = "skyledger.invalid"
# The syntax is that of IVOA Identifiers 2.0.
_AUTHORITY = re.compile(r"[a-z0-9][\w.~-]{2,}(/[\w.~-]+)*", re.I | re.A)
UNICODE_DATATYPE = ("unicodeChar", "*")
VO_DATATYPES = {
    "integer": "long",
    "real": "double",
    "boolean": "int",
    "text": "char",
    "unsigned": "char",
}
# These are the reserved words of ADQL and SQL-92. A column of such a name is published in quotes.
_RESERVED_WORDS = frozenset(
    """
    abs absolute acos action add all allocate alter and any are area as asc asin assertion at atan
    atan2 authorization avg begin between bigint bit bit_length both box by cascade cascaded case
    cast catalog ceiling centroid char char_length character character_length check circle close
    coalesce collate collation column commit connect connection constraint constraints contains
    continue convert coord1 coord2 coordsys corresponding cos cot count create cross current
    current_date current_time current_timestamp current_user cursor date day deallocate decimal
    declare default deferrable deferred degrees delete desc describe descriptor diagnostics
    disconnect distance distinct domain double drop else end escape except exception exec execute
    exists exp external extract false fetch first float floor for foreign found from full get
    global go goto grant group having hour identity ilike immediate in in_unit indicator initially
    inner input insensitive insert int integer intersect intersects interval into is isolation join
    key language last leading left level like limit local log log10 lower match max min minute mod
    module month names national natural nchar next no not null nullif numeric octet_length of
    offset on only open option or order outer output overlaps pad partial pi point polygon position
    power precision prepare preserve primary prior privileges procedure public radians rand read
    real references region relative restrict revoke right rollback round rows schema scroll second
    section select session session_user set sin size smallint some space sql sqlcode sqlerror
    sqlstate sqrt substring sum system_user table tan temporary then time timestamp timezone_hour
    timezone_minute to top trailing transaction translate translation trim true truncate union
    unique unknown update upper usage user using value values varchar varying view when whenever
    where with work write year zone
    """.split()
)


class VoColumn(NamedTuple):
    """A VO column holds the metadata that VOTables and TAP_SCHEMA give for a column."""

    name: str
    datatype: str = "char"  # The datatype is char, int, long or double.
    unit: str = ""
    ucd: str = ""
    description: str = ""
    utype: str = ""
    standard: bool = False
    indexed: bool = False
    xtype: str = ""
    # These are the VOTable datatype and arraysize, where they say more than `datatype`. The value
    # of an array is held as text.
    declared: tuple[str, str | None] | None = None

    @property
    def arraysize(self) -> str | None:
        if self.declared:
            return self.declared[1]
        return "*" if self.datatype == "char" else None

    @property
    def in_votable(self) -> str:
        """Return the datatype that a VOTable declares for the column."""
        return self.declared[0] if self.declared else self.datatype

    @property
    def spelled(self) -> str:
        """Return the name as ADQL needs it, which is in quotes if it is reserved or irregular."""
        return (
            f'"{self.name}"'
            if self.name in _RESERVED_WORDS or not self.name[0].isalpha()
            else self.name
        )


class TapForeignKey(NamedTuple):
    """A foreign key says that `column` refers to the column `target` of another table."""

    column: str
    table: str
    target: str


FILE_FOREIGN_KEYS = (TapForeignKey("file_id", "files", "id"),)


class TapTable(NamedTuple):
    schema: str
    name: str
    description: str
    columns: Sequence[VoColumn]
    keys: Sequence[TapForeignKey] = ()
    utype: str = ""


class ResultTable(NamedTuple):
    """A result table is the result of an ADQL query, or a table that is uploaded with one."""

    columns: Sequence[VoColumn]
    rows: Iterable[Sequence[Cell]]


def ivoa_resource_id(authority: str | None) -> str:
    """Return the IVOA identifier that the id of every dataset begins with."""
    name = (authority or _DEFAULT_AUTHORITY).removeprefix("ivo://").rstrip("/")
    if not _AUTHORITY.fullmatch(name):
        raise UsageError(
            f"{authority!r} is not an IVOA authority: write one such as obs.example.org, or "
            "obs.example.org/archive"
        )
    return f"ivo://{name}" if "/" in name else f"ivo://{name}/archive"


def parse_column_notes(text: str, *, standard: bool = False) -> dict[str, VoColumn]:
    """Return columns by name, from lines of "name | datatype | unit | UCD | description | utype".

    The utype may be left out. The datatype `unicode` is for text that comes from users' files.
    """
    columns = {}
    for line in text.strip().splitlines():
        name, datatype, unit, ucd, description, *utype = (cell.strip() for cell in line.split("|"))
        columns[name] = VoColumn(name, datatype, unit, ucd, description, "".join(utype), standard)
        if datatype == "unicode":
            columns[name] = columns[name]._replace(datatype="char", declared=UNICODE_DATATYPE)
    return columns


SCHEMA_DESCRIPTIONS = {
    "archive": "Files, observations, header cards, and the tables in the files",
    "ivoa": "Standard views of the archive",
    "TAP_SCHEMA": "What this service publishes",
}


def _describe_declared(layout: ResultLayout, names: Iterable[str]) -> dict[str, VoColumn]:
    """Return the notes on these columns of `model/columns.py`, by name."""
    declared, found = {column.name: column for column in layout.columns}, {}
    for name in names:
        column = declared[name]
        note = VoColumn(name, column.datatype, layout.units[name], column.ucd, column.description)
        is_unicode = column.datatype == "unicode"
        found[name] = (
            note._replace(datatype="char", declared=UNICODE_DATATYPE) if is_unicode else note
        )
    return found


_FILE_NOTES = _describe_declared(FILE_LAYOUT, [*FILE_LAYOUT.positional, *FILE_LAYOUT.added])
_HIT_NOTES = _describe_declared(SEARCH_LAYOUT, [*SEARCH_LAYOUT.positional, *SEARCH_LAYOUT.added])
# In other tables, these names mean something else.
_ONLY_OF_OBSERVATIONS = ("night", "type", "product", *SEARCH_LAYOUT.added)

OBSERVATION_COLUMN_NOTES = _HIT_NOTES | parse_column_notes("""
object_key | unicode | | meta.id | The same for all spellings of a name
""")

# These describe a column of this name in any table. A format's own `column_notes` override them.
COMMON_COLUMN_NOTES = {
    name: note for name, note in _HIT_NOTES.items() if name not in _ONLY_OF_OBSERVATIONS
}
COMMON_COLUMN_NOTES |= _FILE_NOTES | parse_column_notes("""
part_name | unicode | | meta.id.part | The name of the HDU or block
position | int | | meta.record | The card's place in its header, from 0
keyword | unicode | | meta.id | Keyword, without HIERARCH
value | unicode | | | The value, as text
number | double | | | The value, where it is a number
text | unicode | | | The value, as text
type | char | | meta.code | The value's type
comment | unicode | | meta.note | The card's comment
mjd | double | d | time.epoch | Time, as an MJD in UTC
object_id | long | | meta.id | The object's number in its file
x | double | pix | pos.cartesian.x;instr.det | Position on the detector
y | double | pix | pos.cartesian.y;instr.det | Position on the detector
magnitude | double | mag | phot.mag | Magnitude
""")

_SPATIAL, _TIME, _SPECTRAL = "Char.SpatialAxis.", "Char.TimeAxis.", "Char.SpectralAxis."
_PLACE = f"{_SPATIAL}Coverage.Location.Coord.Position2D.Value2."
_WAVE = f"{_SPECTRAL}Coverage.Bounds.Limits."
_WHEN = f"{_TIME}Coverage.Bounds.Limits."
_FIELD = f"{_SPATIAL}Coverage."
_POWER = f"{_SPECTRAL}Resolution.ResolPower.refVal"
_SHARPNESS = f"{_SPATIAL}Resolution.Refval.value"
_EXPOSED = f"{_TIME}Coverage.Support.Extent"
_CONFIG = "Provenance.ObsConfig."
OBSCORE_COLUMNS = {
    name: column._replace(utype=f"obscore:{column.utype}")
    for name, column in parse_column_notes(
        f"""
dataproduct_type | char | | meta.code.class | Kind of product | ObsDataset.dataProductType
calib_level | int | | meta.code;obs.calib | 1 raw, 2 calibrated, 3 stacked | ObsDataset.calibLevel
obs_collection | char | | meta.id | The file's format | DataID.collection
obs_id | char | | meta.id | The file's id | DataID.observationID
obs_publisher_did | char | | meta.ref.ivoid | Its lasting id | Curation.publisherDID
access_url | char | | meta.ref.url | The regenerated file | Access.reference
access_format | char | | meta.code.mime | Its media type | Access.format
access_estsize | long | kbyte | phys.size;meta.file | Its size | Access.size
target_name | unicode | | meta.id;src | The object's name in the file | Target.name
s_ra | double | deg | pos.eq.ra | Right ascension, ICRS | {_PLACE}C1
s_dec | double | deg | pos.eq.dec | Declination, ICRS | {_PLACE}C2
s_fov | double | deg | phys.angSize;instr.fov | Its diameter | {_FIELD}Bounds.Extent.diameter
s_region | char | | pos.outline;obs.field | Its outline, in STC-S | {_FIELD}Support.Area
s_resolution | double | arcsec | pos.angResolution | Not given | {_SHARPNESS}
s_xel1 | long | | meta.number | Not given | {_SPATIAL}numBins1
s_xel2 | long | | meta.number | Not given | {_SPATIAL}numBins2
t_min | double | d | time.start;obs.exposure | Start, MJD | {_WHEN}StartTime
t_max | double | d | time.end;obs.exposure | End, MJD | {_WHEN}StopTime
t_exptime | double | s | time.duration;obs.exposure | Exposure time | {_EXPOSED}
t_resolution | double | s | time.resolution | Not given | {_TIME}Resolution.Refval.value
t_xel | long | | meta.number | Not given | {_TIME}numBins
em_min | double | m | em.wl;stat.min | Shortest wavelength | {_WAVE}LoLimit
em_max | double | m | em.wl;stat.max | Longest wavelength | {_WAVE}HiLimit
em_res_power | double | | spect.resolution | Resolving power | {_POWER}
em_xel | long | | meta.number | Not given | {_SPECTRAL}numBins
o_ucd | char | | meta.ucd | Not given | Char.ObservableAxis.ucd
pol_states | char | | meta.code;phys.polarization | Not given | Char.PolarizationAxis.stateList
pol_xel | long | | meta.number | Not given | Char.PolarizationAxis.numBins
facility_name | unicode | | meta.id;instr.tel | Telescope or observatory | {_CONFIG}Facility.name
instrument_name | unicode | | meta.id;instr | Instrument | {_CONFIG}Instrument.name
""",
        standard=True,
    ).items()
}
OBSCORE_COLUMNS["s_region"] = OBSCORE_COLUMNS["s_region"]._replace(xtype="adql:REGION")

"""Tables and columns, as the Virtual Observatory describes them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from archive.model.results import Cell

# Those of ADQL's reserved words that could be a column's name here. They are published in quotes.
_RESERVED = frozenset(
    "area box circle count date day distance end first hour last level max min minute month order "
    "point polygon position power region rows second size time top value year zone".split()
)


class Column(NamedTuple):
    name: str
    datatype: str = "char"  # or int, long or double
    unit: str = ""
    ucd: str = ""
    description: str = ""
    utype: str = ""
    standard: bool = False
    indexed: bool = False

    @property
    def arraysize(self) -> str | None:
        return "*" if self.datatype == "char" else None

    @property
    def spelled(self) -> str:
        return (
            f'"{self.name}"' if self.name in _RESERVED or not self.name[0].isalpha() else self.name
        )


class Key(NamedTuple):
    """A column that points to another table's."""

    column: str
    table: str
    target: str


class Table(NamedTuple):
    schema: str
    name: str
    description: str
    columns: Sequence[Column]
    keys: Sequence[Key] = ()
    utype: str = ""


class Answer(NamedTuple):
    """The result of an ADQL query."""

    columns: Sequence[Column]
    rows: Iterator[Sequence[Cell]]


def notes(text: str, *, standard: bool = False) -> dict[str, Column]:
    """Columns by name, from lines of: name | datatype | unit | UCD | description | utype."""
    found = {}
    for line in text.strip().splitlines():
        name, datatype, unit, ucd, description, *utype = (cell.strip() for cell in line.split("|"))
        found[name] = Column(name, datatype, unit, ucd, description, "".join(utype), standard)
    return found


SCHEMAS = {
    "archive": "The archive's public SQL names",
    "ivoa": "Standard views of the archive",
    "TAP_SCHEMA": "What this service publishes",
}

OF_OBSERVATIONS = notes("""
night | char | | time.epoch | The date of the evening on which it began
type | char | | meta.code.class;obs | light, stack, dark, flat, darkflat, bias or arc
product | char | | meta.code.class | The sort of data, as in ObsCore
object_key | char | | meta.id | The same for all spellings of a name
""")

# By name, for whichever table has such a column. A format's own `column_notes` come first.
KNOWN = notes("""
id | long | | meta.id;meta.main | The file's id
file_id | long | | meta.id.parent | The id in files
path | char | | meta.id;meta.file | Where the original lay
kind | char | | meta.code.class | The file's format
status | char | | meta.code.status | stored, indexed, damaged or unrecognised
present | int | | meta.code | 1 if the original was on disk at the last crawl
version | int | | meta.version | The version of the file, from 1
size | long | byte | phys.size;meta.file | Size of the content
sha256 | char | | meta.code | SHA-256 of the content
healpix_nside | long | | pos.healpix | Nside of the pixel that the file covers
healpix_pixnum | long | | pos.healpix | The nested pixel that the file covers
reason | char | | meta.note | What is wrong, if anything
part | int | | meta.id.part | The HDU or block, from 0
row | long | | meta.record | The row of the table, from 0
object | char | | meta.id;src | The object's name in the file
ra | double | deg | pos.eq.ra;meta.main | Right ascension, ICRS
dec | double | deg | pos.eq.dec;meta.main | Declination, ICRS
mjd_start | double | d | time.start | Start, as an MJD in UTC
mjd_end | double | d | time.end | End, as an MJD in UTC
exposure | double | s | time.duration;obs.exposure | Exposure time
band | char | | instr.bandpass | Filter, grating or channels
instrument | char | | meta.id;instr | Instrument
wavelength_min | double | nm | em.wl;stat.min | Shortest wavelength
wavelength_max | double | nm | em.wl;stat.max | Longest wavelength
resolving_power | double | | spect.resolution | Resolving power
part_name | char | | meta.id.part | The name of the HDU or block
position | int | | meta.record | The card's place in its header, from 0
keyword | char | | meta.id | Keyword, without HIERARCH
value | char | | | The value, as text
number | double | | | The value, where it is a number
text | char | | | The value, as text
type | char | | meta.code | The value's type
comment | char | | meta.note | The card's comment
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
OBSCORE = {
    name: column._replace(utype=f"obscore:{column.utype}")
    for name, column in notes(
        f"""
dataproduct_type | char | | meta.code.class | Kind of product | ObsDataset.dataProductType
calib_level | int | | meta.code;obs.calib | 2 for reduced formats, else 1 | ObsDataset.calibLevel
obs_collection | char | | meta.id | The file's format | DataID.collection
obs_id | char | | meta.id | The file's id | DataID.observationID
obs_publisher_did | char | | meta.ref.ivoid | Id within this archive | Curation.publisherDID
access_url | char | | meta.ref.url | The regenerated file | Access.reference
access_format | char | | meta.code.mime | Its media type | Access.format
access_estsize | long | kbyte | phys.size;meta.file | Its size | Access.size
target_name | char | | meta.id;src | The object's name in the file | Target.name
s_ra | double | deg | pos.eq.ra | Right ascension, ICRS | {_PLACE}C1
s_dec | double | deg | pos.eq.dec | Declination, ICRS | {_PLACE}C2
s_fov | double | deg | phys.angSize;instr.fov | Not given | {_FIELD}Bounds.Extent.diameter
s_region | char | | pos.outline;obs.field | Not given | {_FIELD}Support.Area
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
facility_name | char | | meta.id;instr.tel | Not given | {_CONFIG}Facility.name
instrument_name | char | | meta.id;instr | Instrument | {_CONFIG}Instrument.name
""",
        standard=True,
    ).items()
}

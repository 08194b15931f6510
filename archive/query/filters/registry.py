"""This module declares every filter, once.

The keywords of `Archive`'s methods, the options of the command line, the parameters of the HTTP
API and the fields of the portal's form all follow from the class `Filters` here. The class `Filter`
in `model/filters.py` explains the parts of a declaration.
"""

# `from __future__ import annotations` would turn the declarations into text, so it is left out.

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any, TypedDict

import sqlalchemy as sa

from archive.errors import UsageError
from archive.formats import KINDS
from archive.model import filters as model
from archive.model.arguments import (
    Angle,
    Duration,
    Moment,
    Path,
    Position,
    Targets,
    Texts,
    Wavelengths,
)
from archive.model.filters import Filter
from archive.model.frame_types import FRAME_TYPES, PRODUCT_TYPES
from archive.model.results import STATUSES
from archive.query.filters import parse
from archive.sky import healpix, positions, times, wavelengths
from archive.store import schema


def _test_kind(kinds: Sequence[str]) -> sa.ColumnElement[bool]:
    from archive.store.index import selects  # A command that takes no filters is spared this.

    return selects.KIND.in_(kinds)


def _test_status(statuses: Sequence[str]) -> sa.ColumnElement[bool]:
    from archive.store.index import selects

    return selects.STATUS.in_(statuses) | (schema.files.c.fault.in_(statuses) & selects.IS_CURRENT)


class Filters(TypedDict, total=False):
    """These keywords choose files and observations. All that are given must hold."""

    object: Annotated[
        str | int | Iterable[str | int] | None,
        Filter(
            metavar="NAME",
            help="An object's name, in any spelling; * is a wildcard. Repeatable.",
            python_help="A name in any spelling, or several of which any will do. * is a wildcard.",
            http_help="A name or alias; * is a wildcard",
            takes="many",
            parse=parse.parse_names,
            field="names",
            tested_in="lookups.py",
        ),
    ]
    after: Annotated[
        "Moment | None",
        Filter(
            metavar="TIME",
            help="From this time on: 2021-04-07, 2021-04-07T22:15+02:00, 'MJD 59311.3' or "
            "'JD 2459311.8'.",
            python_help="From this time on: ISO text, 'MJD 59311.3' or a Time.",
            http_help="An ISO time, or 'MJD 59311.3'",
            label="After",
            example="2021-04-07",
            parse=lambda value, _: times.parse_time(value).start,
            field="after",
            observation_test=lambda index, mjd: index.ends_after(mjd),
        ),
    ]
    before: Annotated[
        "Moment | None",
        Filter(
            metavar="TIME",
            help="Up to this time. A date means 00:00 UTC.",
            http_help="An ISO time, or 'MJD 59311.3'",
            label="Before",
            example="MJD 59311.3",
            parse=lambda value, _: times.parse_time(value).start,
            field="before",
            observation_test=lambda index, mjd: index.c.mjd_start < mjd,
        ),
    ]
    at: Annotated[
        "Moment | int | None",
        Filter(
            metavar="TIME",
            help="At this moment, or during a UTC day, month or year, such as 2024-03.",
            python_help="At this moment, or during a UTC day, month or year.",
            http_help="An instant, a date, a month or a year",
            parse=lambda value, _: times.parse_time(value),
            field=None,  # It narrows `after` and `before`.
        ),
    ]
    night: Annotated[
        "Moment | None",
        Filter(
            metavar="DATE",
            help="The night that begins on this date, from local noon to noon.",
            http_help="The date of the evening",
            label="Night of",
            example="2024-03-05",
            parse=lambda value, _: times.parse_night(value),
            field="night",
            tested_in="to_sql.py",
        ),
    ]
    near: Annotated[
        "Position | None",
        Filter(
            metavar="'RA DEC'|NAME",
            help="Near this position: '83.82 -5.39' in ICRS degrees, '05:35:17 -05:23:28', or M42.",
            python_help="Near this position: '05:35:17 -05:23:28', (83.82, -5.39), a SkyCoord or "
            "an object's name.",
            http_help="RA and Dec, in degrees or sexagesimal; or a name",
            parse=parse.parse_cone,
            field="cone",
            tested_in="search/observations.py",
        ),
    ]
    radius: Annotated[
        "Angle | None",
        Filter(
            metavar="ANGLE",
            help=f"For --near and --targets, with a unit. Default: {positions.DEFAULT_RADIUS}.",
            python_help=f"For near and targets, with a unit. Default: {positions.DEFAULT_RADIUS}.",
            http_help="With a unit, such as 30arcsec",
            label="Radius",
            example="5arcmin",
            parse=parse.check_radius_has_centre,
            field=None,  # It is part of `near` or `targets`.
        ),
    ]
    healpix: Annotated[
        str | Sequence[int] | None,
        Filter(
            metavar="NSIDE/PIXNUM",
            help="In this HEALPix pixel (nested), such as 64/5299.",
            python_help="In this HEALPix pixel (nested): '64/5299' or (64, 5299).",
            http_help="NSIDE/PIXNUM, nested",
            label="HEALPix",
            example="64/5299",
            parse=lambda value, _: healpix.parse_pixel(value),
            field="pixel",
            tested_in="to_sql.py",
        ),
    ]
    wavelength: Annotated[
        "Wavelengths | None",
        Filter(
            metavar="FROM:TO",
            help="Data that overlap this range, such as 650nm:660nm. `extract` trims spectra to "
            "it.",
            python_help="Data that overlap a range: '650nm:660nm', or two quantities. extract "
            "trims spectra to it.",
            http_help="Such as 650nm:660nm",
            takes="last",
            label="Wavelength",
            example="650nm:660nm",
            parse=lambda value, _: wavelengths.parse_wavelength_range(value),
            field="wavelengths",
            tested_in="to_sql.py",
        ),
    ]
    band: Annotated[
        Texts | None,
        Filter(
            metavar="NAME",
            help="A filter or grating, such as Ha; * is a wildcard. Repeatable.",
            python_help="Filters or gratings, ignoring case. * is a wildcard.",
            http_help="A filter; * is a wildcard",
            takes="many",
            label="Band",
            example="V, or H*",
            parse=lambda value, _: parse.parse_labels(value, "band"),
            field="bands",
            tested_in="to_sql.py",
        ),
    ]
    instrument: Annotated[
        Texts | None,
        Filter(
            metavar="NAME",
            help="A camera or spectrograph; * is a wildcard. Repeatable.",
            python_help="Cameras or spectrographs, ignoring case. * is a wildcard.",
            http_help="* is a wildcard",
            takes="many",
            label="Instrument",
            example="ZWO*",
            parse=lambda value, _: parse.parse_labels(value, "instrument"),
            field="instruments",
            tested_in="to_sql.py",
        ),
    ]
    type: Annotated[
        Texts | None,
        Filter(
            metavar="TYPE",
            help=f"The frame type: {', '.join(FRAME_TYPES)}.",
            http_help="Such as light or flat",
            takes="many",
            label="Type",
            parse=lambda value, _: parse.parse_choices(value, FRAME_TYPES, "type"),
            field="types",
            tested_in="to_sql.py",
        ),
    ]
    product: Annotated[
        Texts | None,
        Filter(
            metavar="PRODUCT",
            help=f"The sort of data: {', '.join(PRODUCT_TYPES)}.",
            http_help="Such as image or spectrum",
            takes="many",
            label="Product",
            parse=lambda value, _: parse.parse_choices(value, PRODUCT_TYPES, "product"),
            field="products",
            tested_in="to_sql.py",
        ),
    ]
    without: Annotated[
        Texts | None,
        Filter(
            metavar="COLUMN",
            help="band, instrument, type or product: observations that have none. Repeatable.",
            python_help="Observations that have no 'band', 'instrument', 'type' or 'product'.",
            http_help="band, instrument, type or product",
            takes="many",
            parse=lambda value, _: parse.parse_choices(value, model.OPTIONAL_COLUMNS, "column"),
            field="without",
            tested_in="to_sql.py",
        ),
    ]
    kind: Annotated[
        Texts | None,
        Filter(
            metavar="KIND",
            help=f"The file format: {', '.join(KINDS)}, or one that a package adds.",
            python_help="File formats, such as 'fits'. `kinds()` lists them.",
            http_help=f"Such as {' or '.join(KINDS[:2])}",
            takes="many",
            label="Kind of file",
            parse=parse.parse_kinds,
            field="kinds",
            file_test=_test_kind,
        ),
    ]
    where: Annotated[
        Texts | Mapping[str, str | float] | None,
        Filter(
            metavar="CONDITION",
            help="A test of a header keyword, such as 'EXPTIME>60' or 'FILTER=H*'. Repeatable.",
            python_help="Conditions on header keywords: 'EXPTIME>60', or {'FILTER': 'V'}.",
            http_help="Such as EXPTIME>60",
            takes="many",
            label="Header",
            example="EXPTIME>60",
            parse=lambda value, context: parse.parse_conditions(value, context.flag, "header"),
            field="conditions",
            tested_in="file_conditions.py",
        ),
    ]
    path: Annotated[
        Path | Iterable[Path] | None,
        Filter(
            metavar="GLOB",
            help="The original's folder or name, such as 'coadd-*'; * matches / too.",
            http_help="A glob on the stored path",
            takes="many",
            label="Path",
            example="*/night3/*",
            parse=parse.parse_globs,
            field="globs",
            tested_in="file_conditions.py",
        ),
    ]
    status: Annotated[
        Texts | None,
        Filter(
            metavar="STATUS",
            help=f"The file's status: {', '.join(STATUSES)}.",
            http_help="Such as stored or damaged",
            takes="many",
            parse=lambda value, _: parse.parse_choices(value, STATUSES, "status"),
            field="statuses",
            file_test=_test_status,
        ),
    ]
    with_rejected: Annotated[
        bool | None,
        Filter(
            help="Also take rejected files, where they are left out.",
            takes="flag",
            parse=lambda value, _: bool(value),
            field=None,  # The commands that leave them out read it.
        ),
    ]
    ingested_after: Annotated[
        "Moment | None",
        Filter(
            metavar="TIME",
            help="Versions that were stored from this time on. A date means 00:00 UTC.",
            http_help="Stored from this ISO time on",
            parse=lambda value, _: (
                (times.parse_time(value).start - times.UNIX_EPOCH_MJD) * times.SECONDS_PER_DAY
            ),
            field="ingested_after",
            file_test=lambda seconds: schema.versions.c.created >= seconds,
        ),
    ]
    lacks: Annotated[
        Texts | None,
        Filter(
            metavar="WHAT",
            help="name, time or position: files in which none was found.",
            python_help="Files that have no 'name', no 'time' or no 'position'.",
            http_help="name, time or position",
            takes="many",
            parse=parse.parse_lacks,
            field="lacks",
            tested_in="file_conditions.py",
        ),
    ]
    rejected: Annotated[
        bool | None,
        Filter(
            help="Only rejected files.",
            takes="flag",
            parse=lambda value, _: bool(value),
            field="only_rejected",
            tested_in="file_conditions.py",
        ),
    ]
    rows: Annotated[
        Texts | Mapping[str, str | float] | None,
        Filter(
            metavar="CONDITION",
            help="A test of a table's column, such as 'MAG<15'. Repeatable.",
            python_help="Conditions on the columns of tables, written as for where: 'MAG<15'.",
            http_help="On a table's column, such as MAG<15",
            takes="many",
            label="Table column",
            example="MAG<15",
            parse=lambda value, context: parse.parse_conditions(value, context.flag, "table"),
            field="rows",
            tested_in="table_cells.py",
        ),
    ]
    targets: Annotated[
        "Targets | None",
        Filter(
            metavar="TABLE",
            help="A file of names, positions or times to cross-match: CSV, ECSV, FITS, VOTable or "
            "a plain list.",
            python_help="A table or file of names, positions or times to cross-match.",
            over_http=False,  # A visitor must not name a file on the server.
            parse=parse.parse_targets,
            field="targets",
            tested_in="search/crossmatch.py",
        ),
    ]
    within: Annotated[
        "Duration | None",
        Filter(
            metavar="DURATION",
            help="Match --targets by their times, give or take this much, such as 1s. Positions "
            "then count only with --radius, and names never.",
            python_help="Match targets by their times, give or take this much, such as '1s'. "
            "Positions then count only with radius, and names never.",
            over_http=False,
            parse=parse.check_within_has_times,
            field=None,  # It is part of `targets`.
        ),
    ]
    encoding: Annotated[
        str | None,
        Filter(
            metavar="NAME",
            help="The text encoding of the --targets file, such as cp1250.",
            python_help="The text encoding of a CSV file of targets, such as 'cp1250'.",
            takes="last",
            over_http=False,
            parse=lambda value, _: value,
            field=None,  # It is part of `targets`.
        ),
    ]


DECLARATIONS = model.read_declarations(Filters)
# These map a field of the parsed filters to the function that builds its test.
FILE_TESTS = {d.field: d.file_test for d in DECLARATIONS.values() if d.field and d.file_test}
OBSERVATION_TESTS = {
    d.field: d.observation_test for d in DECLARATIONS.values() if d.field and d.observation_test
}


def parse_filters(
    given: Mapping[str, object],
    list_kinds: Callable[[], Sequence[str]],
    locate_name: Callable[[str], tuple[float, float] | None],
) -> model.Filters:
    """Parse the filters among a call's keywords. An error carries its filter as its `option`."""
    parsed: dict[str, Any] = {}
    for name, declaration in DECLARATIONS.items():
        if (value := given.get(name)) is not None:
            context = parse.ParseContext(model.to_flag(name), given, list_kinds, locate_name)
            with parse.blame_option(context.flag):
                parsed[name] = declaration.parse(value, context)
    fields = {field: value for name, value in parsed.items() if (field := DECLARATIONS[name].field)}
    fields["after"], fields["before"] = _combine_times(given, parsed)
    return model.Filters(**fields)


def _combine_times(
    given: Mapping[str, object], parsed: Mapping[str, Any]
) -> tuple[float | None, float | None]:
    """Return the period that `after`, `before` and `at` share. Its end is not part of it."""
    starts = [parsed["after"]] if "after" in parsed else []
    ends = [parsed["before"]] if "before" in parsed else []
    if starts and ends and starts[0] >= ends[0]:
        raise UsageError(
            f"{given['after']} is not earlier than the end of the period, {given['before']}",
            option="--after",
            remedy="Give --before a later time; for one date, use --at",
            visitor_remedy="Give “Before” a later time; for one date, use the first field",
        )
    if "at" in parsed:
        start, end = parsed["at"]
        margin = 0 if end > start else times.INSTANT_DAYS
        starts.append(start - margin)
        ends.append(end + margin)
    return max(starts, default=None), min(ends, default=None)

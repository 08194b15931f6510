"""This module reads names, positions and times from a table, for `names import` and --targets."""

from __future__ import annotations

import logging
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from archive.errors import UsageError
from archive.formats.sheets import Sheet, TitleCounter, is_time_title
from archive.model.filters import Target, TargetList, TargetTimes
from archive.query.filters import table_reader
from archive.sky import names, positions, times
from archive.sky.numbers import MISSING_CELLS, finite_float

log = logging.getLogger("archive")

_FRAME = "(?:j2000|icrs|2000|b?1950|deg|degrees|d|hms|dms|h|hrs?|hours?|rad)*"
_ROLES = {
    "name": r"(?:object|obj|star|target|targ|source|main|primary|common|proper)?names?"
    r"|objects?|stars?"
    r"|targets?|source|proper|mainid|targetid|designation|identifier",
    "alias": r"(?:alias|aliases|aka|others?"
    r"|(?:other|alt|alternate|alternative)(?:names?|ids?|designations?)"
    r"|synonyms?|ids|identifiers|crossids?|alsoknownas)\d*|name\d+",
    "id": r"(?:object|obj|star|source)?id",
    "catalogue": r"(?:hip|hic|hd|hr|sao|tyc|ngc|ic|messier|tic|kic|gj|gaiadr\d)(?:id|no|number)?",
    # The HYG catalogue has this column, with prefixes. A bare number there is a galactic longitude.
    "gliese": "gl|gliese",
    "ra": rf"(?:target|targ|obj|objct)?(?:ra|rightascension|alpha){_FRAME}",
    "dec": rf"(?:target|targ|obj|objct)?(?:dec?|decl|declination|delta){_FRAME}",
    "position": rf"(?:position|coord|coords|coordinates|radec){_FRAME}",
}
_UNIT = re.compile(r"[\[(].*?[\])]")
_DECIMAL = r"-?[0-9]{1,3}\.[0-9]++"
_is_decimal = re.compile(_DECIMAL).fullmatch
_are_decimals = re.compile(rf"(?:{_DECIMAL}\n)*+").fullmatch
_is_plain_name = re.compile(r"[A-Za-z][-+. \w]*[0-9]|[0-9]+", re.A).fullmatch
_HOURS = re.compile(r"(ra)?(h|hrs?|hours?|hourangle)")
_RADIANS = re.compile(r"(ra|dec?)?rad(ians)?")
_DEGREES = re.compile(r"(ra)?(d|deg|degrees?|°)")
_MANY_ROWS = 8  # This many rows seldom share the first 24 degrees of RA by chance.
_ROWS_AT_ONCE = 500
_TITLES_ADVICE = "Title the columns name, aliases, ra and dec"


def _normalise_title(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", _UNIT.sub("", title).lower())


def _find_role(title: str) -> str | None:
    return next(
        (role for role, words in _ROLES.items() if re.fullmatch(words, _normalise_title(title))),
        None,
    )


def _count_known_titles(
    cells: Sequence[str], is_known: Callable[[str], object] = _find_role
) -> int:
    """Count the known titles in a row.

    A row with a bare number is data, even if it also holds "Star 1" or "HD".
    """
    return (
        0
        if any(finite_float(cell) is not None for cell in cells)
        else sum(bool(is_known(cell)) for cell in cells)
    )


def _read_names(cell: str, title: str, role: str) -> list[str]:
    if role == "gliese" and finite_float(cell) is not None:
        return []
    if role != "catalogue" and _is_plain_name(cell):
        return [cell]
    found = []
    for text in (
        re.split(r"[|;]|(?<!\d),|,(?!\d{3}\b)", cell) if role == "alias" else cell.split("|")
    ):
        text = text.strip()
        if re.fullmatch(r"-?\d[.,]\d+[eE]\+?\d{2}", text):
            raise ValueError(
                f"the name {text} was rounded, probably by a spreadsheet; keep that column as text"
            )
        text = re.sub(r"^(-?\d+)[.,]0+$", r"\1", text)
        if role == "catalogue" and re.fullmatch(r"0+|-\d+", text):
            continue  # Such a number means "not in this catalogue".
        if text.lower() not in MISSING_CELLS and names.is_name(text):
            if role == "catalogue" and text[0].isdigit():
                text = re.sub(r"^(\d{1,3})[,. ](\d{3})$", r"\1\2", text)
                catalogue = re.sub("(id|no|number)$", "", _normalise_title(title)).upper()
                text = f"{catalogue.replace('DR', ' DR')} {text}"
            found.append(text)
    return found


class _Angle:
    """This reads the column of RA, or of Dec, in the unit that its title gives."""

    def __init__(self, column: int, title: str, role: str) -> None:
        self.column, self.title, self._is_ra = column, title, role == "ra"
        self._most, self._unit = 360 if self._is_ra else 90, 1.0
        words = re.findall("[a-z]+|°", title.lower())
        if self._is_ra and any(map(_HOURS.fullmatch, words)):
            self._unit = 15.0
        elif any(map(_RADIANS.fullmatch, words)):
            self._unit = math.degrees(1)
        self.has_unit = self._unit != 1 or any(map(_DEGREES.fullmatch, words))

    def degrees(self, cell: str) -> float | None:
        """Return the angle in a cell, or None if the cell is empty."""
        if _is_decimal(cell):
            value = float(cell) * self._unit
        elif cell.lower() in MISSING_CELLS:
            return None
        elif (spelled := positions.parse_angle(cell, hours=self._is_ra)) is not None:
            value = spelled if finite_float(cell) is None else spelled * self._unit
        else:
            raise ValueError(f"{self.title} is {cell!r}, which is neither degrees nor sexagesimal")
        if abs(value) > self._most:
            raise ValueError(f"{self.title} is {cell}, which is off the sky")
        return value

    def read_column(self, cells: Sequence[str]) -> Sequence[float | None]:
        """Return the `degrees` of each cell."""
        if self._unit == 1 and _are_decimals("\n".join(cells) + "\n"):
            if max(map(abs, values := list(map(float, cells)))) <= self._most:
                return values
        return list(map(self.degrees, cells))


def _spans_sky(hours: Sequence[float], declinations: Sequence[float]) -> bool:
    """Return whether the list covers more than one field. A short list must be wide both ways."""
    width, height = max(hours) - min(hours), max(declinations) - min(declinations)
    return height > 30 and width > 6 if len(hours) < _MANY_ROWS else height > 30 or width > 18


def _get_column(rows: Sequence[list[str]], n: int) -> list[str]:
    return [cells[n] if n < len(cells) else "" for cells in rows]


class _Columns:
    """This knows a table's columns by their roles. If two give a position, the first counts."""

    def __init__(self, titles: list[str], roles: dict[int, str]) -> None:
        first = {role: n for n, role in reversed(roles.items())}
        self._count, self._position = len(titles), first.get("position")
        self._angles = [_Angle(first[r], titles[first[r]], r) for r in ("ra", "dec") if r in first]
        placing = [titles[first[role]] for role in ("ra", "position") if role in first]
        self._is_b1950 = any("1950" in title for title in placing)
        self._ends_in_aliases = not placing and roles.get(len(titles) - 1) == "alias"
        self._names = [
            (n, titles[n], role)
            for wanted in ("name", "id", "catalogue", "gliese", "alias")
            for n, role in roles.items()
            if role == wanted
        ]

    def _read_positions(self, rows: Sequence[list[str]]) -> list[tuple[float, float] | None]:
        found: list[tuple[float, float] | None] = [None] * len(rows)
        angles = (angle.read_column(_get_column(rows, angle.column)) for angle in self._angles)
        for n, (ra, dec) in enumerate(zip(*angles, strict=True)):
            if ra is not None and dec is not None:
                found[n] = ra % 360, dec
            elif (ra, dec) != (None, None):
                raise ValueError("it has only one of RA and Dec")
        both = () if self._position is None else _get_column(rows, self._position)
        for n, cell in enumerate(both):
            if found[n] is None and cell.lower() not in MISSING_CELLS:
                found[n] = positions.parse_position(cell)
        for n, position in enumerate(found if self._is_b1950 else ()):
            if position:
                icrs = positions.to_icrs(*position, positions.SkyFrame("fk4", 1950))
                found[n] = float(icrs[0]), float(icrs[1])
        return found

    def doubt_of_unit(self, rows: Sequence[list[str]], entries: Sequence[Target]) -> str | None:
        """Return a complaint if RAs without a unit look like hours, as those of HYG do."""
        if not self._angles or self._angles[0].has_unit:
            return None
        column, title = self._angles[0].column, self._angles[0].title
        plain = []
        for cells in rows:
            if ra := finite_float("".join(cells[column : column + 1])):
                if not 0 <= ra <= 24:
                    return None
                plain.append(ra)
        declinations = [entry.position[1] for entry in entries if entry.position]
        if not (plain and _spans_sky(plain, declinations)):
            return None
        return (
            f"no value of {title} passes 24, though the list spans the sky, so they may be hours. "
            f'Give the unit in the title: "{title} [hours]" or "{title} [deg]"'
        )

    def read_targets(self, rows: Sequence[list[str]]) -> list[Target]:
        """Return a target for each row. The rows are read a column at a time."""
        longer = [n for n, cells in enumerate(rows) if len(cells) > self._count]
        for cells in () if self._ends_in_aliases else (rows[n] for n in longer):
            if any(cells[self._count :]):
                raise ValueError(
                    f"it has {len(cells)} cells, but there are {self._count} titles. A cell with a "
                    "comma, a decimal comma too, needs quotation marks"
                )
        places = self._read_positions(rows)
        found: list[tuple[str, ...]] = [()] * len(rows)
        for column, title, role in self._names:
            for n, cell in enumerate(_get_column(rows, column)):
                found[n] += tuple(_read_names(cell, title, role))
        for n in longer:
            surplus = rows[n][self._count :]
            found[n] += tuple(name for cell in surplus for name in _read_names(cell, "", "alias"))
        return list(map(Target, found, places))


def _assign_roles(label: str, titles: list[str]) -> dict[int, str]:
    roles = {n: role for n, title in enumerate(titles) if (role := _find_role(title))}
    if not {"name", "catalogue"}.isdisjoint(roles.values()):
        # It is probably a row number.
        roles = {n: role for n, role in roles.items() if role != "id"}
    have = set(roles.values())
    if not have or ("ra" in have) != ("dec" in have):
        raise UsageError(
            f"its columns are {', '.join(titles[:12])}", file=label, remedy=_TITLES_ADVICE
        )
    if unused := [title for n, title in enumerate(titles) if title and n not in roles]:
        log.info("%s: not using the columns %s", label, ", ".join(unused[:12]))
    return roles


def _read_plain_line(line: str) -> Target:
    """Read one line of a plain list, which holds a name, a position or both."""
    line = line.partition(" #")[0]
    if both := re.fullmatch(r"(.*[A-Za-z].*?) (\d+[.:h]\S+) ([-+]?\d+[.:d]\S+)", line):
        return Target((both[1],), positions.parse_position(both.group(2, 3)))
    try:
        return Target((), positions.parse_position(line.replace("\t", " ")))
    except UsageError:
        if re.search(r"[,;|]", line):
            raise ValueError(
                f"it has several cells, but no row names the columns. {_TITLES_ADVICE}"
            ) from None
        return Target(tuple(_read_names(line, "", "name")))


def _format_item(item: Any) -> str:
    if hasattr(item, "jd1"):
        return f"MJD {times.parse_time(item).start!r}"
    placed = hasattr(item, "icrs") or (isinstance(item, Iterable) and not isinstance(item, str))
    return "{!r} {!r}".format(*positions.parse_position(item)) if placed else str(item)


def _load_sheet(source: Any, encoding: str | None, count_known: TitleCounter) -> tuple[str, Sheet]:
    """Return what messages call the source, and its rows."""
    if isinstance(source, str | os.PathLike):
        return str(source), table_reader.read_sheet(Path(source), encoding, count_known)
    if hasattr(source, "jd1"):
        source = {"time": source.ravel()}
    if isinstance(source, Mapping) or hasattr(source, "to_records"):
        from astropy.table import Table

        source = Table(source if isinstance(source, Mapping) else source.to_records(index=False))
    if hasattr(source, "colnames"):
        return "the table", table_reader.convert_table(source)
    if hasattr(source, "icrs"):
        icrs = source.icrs.ravel()
        source = [
            f"{ra!r} {dec!r}"
            for ra, dec in zip(icrs.ra.deg.tolist(), icrs.dec.deg.tolist(), strict=True)
        ]
    rows = [(f"item {n}", [_format_item(item)]) for n, item in enumerate(source, 1)]
    return "the list", Sheet(None, rows)


def _without_footer(sheet: Sheet) -> list[tuple[str, list[str]]]:
    """Return the rows of a sheet, without a last one in which a spreadsheet sums them up."""
    rows = sheet.rows
    has_footer = rows and rows[-1][1][0].lower().rstrip(":") in ("total", "sum", "average")
    return rows[:-1] if has_footer else rows


def _read_rows(
    label: str, rows: Sequence[tuple[str, list[str]]], columns: _Columns | None
) -> list[Target]:
    """Return a target for each row. It is empty if the row has neither a name nor a position."""

    def read(some: Sequence[tuple[str, list[str]]]) -> list[Target]:
        try:
            if columns:
                return columns.read_targets([cells for _, cells in some])
            return [_read_plain_line(cells[0]) for _, cells in some]
        except ValueError as error:
            if len(some) == 1:
                raise UsageError(str(error), file=f"{label}, {some[0][0]}") from None
        return [target for row in some for target in read([row])]  # This finds the bad row.

    entries = []
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        entries += read(rows[start : start + _ROWS_AT_ONCE])
    if columns and (doubt := columns.doubt_of_unit([cells for _, cells in rows], entries)):
        raise UsageError(doubt, file=label)
    return entries


def _load_timed_sheet(source: Any, encoding: str | None) -> tuple[str, Sheet]:
    """Return what messages call a list of times, and its rows. A plain list is given a title."""

    def is_known(title: str) -> bool:
        return bool(_find_role(title)) or is_time_title(title)

    label, sheet = _load_sheet(source, encoding, partial(_count_known_titles, is_known=is_known))
    rows, titles = _without_footer(sheet), sheet.titles or ["time"]
    if rows and not sheet.titles and is_time_title(rows[0][1][0]):
        (_, titles), *rows = rows  # Times with blanks in them did not look like one column.
    if not rows:
        raise UsageError(f"{label} holds no times")
    return label, sheet._replace(titles=titles, rows=rows)


def _choose_timed_columns(label: str, titles: list[str], with_positions: bool) -> _Columns:
    """Return the columns that name the rows of a list of times, and perhaps place them."""
    unused = ("alias",) if with_positions else ("alias", "ra", "dec", "position")
    roles = {n: r for n, title in enumerate(titles) if (r := _find_role(title)) and r not in unused}
    have = set(roles.values())
    if with_positions and (("ra" in have) != ("dec" in have) or not have & {"ra", "position"}):
        raise UsageError(
            "it has no positions", file=label, remedy="Add ra and dec, or leave out --radius"
        )
    return _Columns(titles, roles)


def read_timed_targets(
    source: Any, encoding: str | None, within_seconds: float, radius: float | None
) -> TargetList:
    """Read a list of times, with its positions if there is a radius. Its names are only labels."""
    (label, sheet), with_positions = _load_timed_sheet(source, encoding), radius is not None
    rows, columns = sheet.rows, _choose_timed_columns(label, sheet.titles or [], with_positions)
    entries, listed = _read_rows(label, rows, columns), sheet.read_times(label)
    log.info("%s: using the columns %s for times", label, ", ".join(listed.titles))
    spans = np.column_stack([listed.starts, listed.ends])[: len(rows)]
    if with_positions:
        spans[[entry.position is None for entry in entries]] = np.nan
    needed = "a time and a position" if with_positions else "a time"
    if len(lacking := np.flatnonzero(np.isnan(spans[:, 0]))) == len(rows):
        raise UsageError(f"no row has {needed}", file=label)
    if len(lacking):
        log.warning(
            "%s: a row needs %s, so %d cannot match, from %s on",
            *(label, needed, len(lacking), rows[lacking[0]][0]),
        )
    labels = [
        entry.names[0] if entry.names else text or place
        for entry, text, (place, _) in zip(entries, listed.texts, rows, strict=False)
    ]
    targets = [Target((), entry.position) if entry.names else entry for entry in entries]
    margin = within_seconds / times.SECONDS_PER_DAY + times.INSTANT_DAYS
    when = TargetTimes(labels, spans[:, 0], spans + (-margin, margin), with_positions)
    return TargetList(targets, radius or 0.0, when)


def read_targets(source: Any, encoding: str | None = None, *, named: bool = False) -> list[Target]:
    """Read targets from a path, an astropy Table, a SkyCoord or a list.

    One bad row refuses them all.
    """
    label, sheet = _load_sheet(source, encoding, _count_known_titles)
    columns = _Columns(sheet.titles, _assign_roles(label, sheet.titles)) if sheet.titles else None
    rows = _without_footer(sheet)
    every = _read_rows(label, rows, columns)
    if not (entries := [entry for entry in every if entry.names or entry.position]):
        raise UsageError(f"{label} holds no names or positions")
    nameless = (
        place for (place, _), one in zip(rows, every, strict=True) if one.position and not one.names
    )
    if named and (place := next(nameless, None)):
        raise UsageError(
            "it has a position but no name",
            file=f"{label}, {place}",
            remedy=_TITLES_ADVICE,
        )
    odd = next((name for entry in entries for name in entry.names if not name.isascii()), None)
    if sheet.guessed_encoding and odd:
        log.warning(
            "%s is not UTF-8, so its code page was guessed, which gives %r. If "
            "that is wrong, name the encoding with --encoding",
            *(label, odd),
        )
    return entries


def parse_typed_target(given: Sequence[Any], position: Any, *, alone: bool) -> Target:
    """Make a target from the arguments of a command. `alone` allows a single name."""
    found = tuple(
        os.fsencode(str(name)).decode(errors="replace").replace("\0", "").strip() for name in given
    )
    if not all(map(names.is_name, found)) or len(found) < (
        1 if alone or position is not None else 2
    ):
        raise UsageError("give a name and at least one alias or a position; none may be blank")
    for name in found if not alone else ():
        if _find_role(name) == "catalogue" or name.upper() == "M":
            raise UsageError(
                f'{name} alone is a catalogue; quote a name with blanks, as in "{name} 123"'
            )
    return Target(found, None if position is None else positions.parse_position(position))

"""Names and positions from a user's table, for `names import` and `search --targets`."""

from __future__ import annotations

import logging
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from archive.errors import UsageError
from archive.model.filters import Target
from archive.query import sheets
from archive.sky import names, positions
from archive.sky.numbers import number

log = logging.getLogger("archive")

_FRAME = "(?:j2000|icrs|2000|b?1950|deg|degrees|d|hms|dms|h|hours|rad)*"
_ROLES = {
    "name": r"(?:object|obj|star|target|targ|source|main|primary|common|proper)?names?"
    r"|objects?|stars?"
    r"|targets?|source|mainid|targetid|designation|identifier",
    "alias": r"(?:alias|aliases|aka|others?"
    r"|(?:other|alt|alternate|alternative)(?:names?|ids?|designations?)"
    r"|synonyms?|ids|identifiers|crossids?|alsoknownas)\d*|name\d+",
    "id": r"(?:object|obj|star|source)?id",
    "catalogue": r"(?:hip|hic|hd|hr|sao|tyc|ngc|ic|messier|tic|kic|gj|gaiadr\d)(?:id|no|number)?",
    "ra": rf"(?:target|targ|obj|objct)?(?:ra|rightascension|alpha){_FRAME}",
    "dec": rf"(?:target|targ|obj|objct)?(?:dec?|decl|declination|delta){_FRAME}",
    "position": rf"(?:position|coord|coords|coordinates|radec){_FRAME}",
}
_UNIT = re.compile(r"[\[(].*?[\])]")
_MISSING = frozenset({"", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none", "?"})
_TITLES = "Title the columns name, aliases, ra and dec"


def _word(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", _UNIT.sub("", title).lower())


def _role(title: str) -> str | None:
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, _word(title))), None)


def _score(cells: Sequence[str]) -> int:
    """A row of data may hold "Star 1" or "HD", but titles hold no bare number."""
    return (
        0
        if any(number(cell) is not None for cell in cells)
        else sum(_role(c) is not None for c in cells)
    )


def _name(cell: str, title: str, role: str) -> list[str]:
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
            continue  # "not in this catalogue"
        if text.lower() not in _MISSING and names.is_name(text):
            if role == "catalogue" and text[0].isdigit():
                text = re.sub(r"^(\d{1,3})[,. ](\d{3})$", r"\1\2", text)
                text = (
                    f"{re.sub('(id|no|number)$', '', _word(title)).upper().replace('DR', ' DR')} "
                    f"{text}"
                )
            found.append(text)
    return found


def _angle(cell: str, title: str, role: str) -> float:
    words = set(re.findall("[a-z]+", title.lower()))
    value = positions.angle(cell, hours=role == "ra")
    if value is None:
        raise ValueError(f"{title} is {cell!r}, which is neither degrees nor sexagesimal")
    if number(cell) is not None:
        if role == "ra" and words & {"h", "hr", "hour", "hours", "hourangle", "rah", "rahours"}:
            value *= 15
        elif words & {"rad", "radians", "rarad", "derad", "decrad"}:
            value = math.degrees(value)
    if abs(value) > (360 if role == "ra" else 90):
        raise ValueError(f"{title} is {cell}, which is off the sky")
    return value


def _entry(cells: list[str], titles: list[str], roles: dict[int, str]) -> Target:
    surplus = [cell for cell in cells[len(titles) :] if cell]
    placed = not {"ra", "position"}.isdisjoint(roles.values())
    if surplus and (placed or roles.get(len(titles) - 1) != "alias"):
        raise ValueError(
            f"it has {len(cells)} cells, but there are {len(titles)} titles. A cell with a comma, "
            "a decimal comma too, needs quotation marks"
        )
    given = {role: (cells[n], titles[n]) for n, role in reversed(roles.items()) if n < len(cells)}
    given = {role: pair for role, pair in given.items() if pair[0].lower() not in _MISSING}
    position = None
    if ("ra" in given) != ("dec" in given):
        raise ValueError("it has only one of RA and Dec")
    if "ra" in given:
        position = _angle(*given["ra"], "ra") % 360, _angle(*given["dec"], "dec")
    elif "position" in given:
        position = positions.parse_position(given["position"][0])
    if position and any("1950" in given[role][1] for role in given.keys() & {"ra", "position"}):
        ra, dec = positions.to_icrs(*position, positions.Frame("fk4", 1950))
        position = float(ra), float(dec)
    found = [
        name
        for wanted in ("name", "id", "catalogue", "alias")
        for n, role in roles.items()
        if role == wanted and n < len(cells)
        for name in _name(cells[n], titles[n], role)
    ]
    return Target(
        (*found, *(name for cell in surplus for name in _name(cell, "", "alias"))), position
    )


def _roles(sheet: sheets.Sheet, titles: list[str]) -> dict[int, str]:
    roles = {n: role for n, title in enumerate(titles) if (role := _role(title))}
    if not {"name", "catalogue"}.isdisjoint(roles.values()):
        roles = {n: role for n, role in roles.items() if role != "id"}  # probably a row number
    have = set(roles.values())
    if not have or ("ra" in have) != ("dec" in have):
        raise UsageError(f"{sheet.label}: its columns are {', '.join(titles[:12])}. {_TITLES}")
    if unused := [title for n, title in enumerate(titles) if title and n not in roles]:
        log.info("%s: not using the columns %s", sheet.label, ", ".join(unused[:12]))
    return roles


def _untitled(line: str) -> Target:
    """A plain list holds a name, a position or both on each line."""
    line = line.partition(" #")[0]
    if both := re.fullmatch(r"(.*[A-Za-z].*?) (\d+[.:h]\S+) ([-+]?\d+[.:d]\S+)", line):
        return Target((both[1],), positions.parse_position(both.group(2, 3)))
    try:
        return Target((), positions.parse_position(line.replace("\t", " ")))
    except UsageError:
        if re.search(r"[,;|]", line):
            raise ValueError(
                f"it has several cells, but no row names the columns. {_TITLES}"
            ) from None
        return Target(tuple(_name(line, "", "name")))


def _item(item: Any) -> str:
    placed = hasattr(item, "icrs") or (isinstance(item, Iterable) and not isinstance(item, str))
    return "{!r} {!r}".format(*positions.parse_position(item)) if placed else str(item)


def _sheet(source: Any, encoding: str | None) -> sheets.Sheet:
    if isinstance(source, str | os.PathLike):
        return sheets.read(Path(source), encoding, _score)
    if isinstance(source, Mapping) or hasattr(source, "to_records"):
        from astropy.table import Table

        source = Table(source if isinstance(source, Mapping) else source.to_records(index=False))
    if hasattr(source, "colnames"):
        return sheets.from_table(source, "the table")
    if hasattr(source, "icrs"):
        icrs = source.icrs.ravel()
        source = [
            f"{ra!r} {dec!r}"
            for ra, dec in zip(icrs.ra.deg.tolist(), icrs.dec.deg.tolist(), strict=True)
        ]
    return sheets.Sheet(
        "the list", None, [(f"item {n}", [_item(item)]) for n, item in enumerate(source, 1)]
    )


def read(source: Any, encoding: str | None = None, *, named: bool = False) -> list[Target]:
    """From a path, an astropy Table, a SkyCoord or a list. One bad row refuses them all."""
    sheet = _sheet(source, encoding)
    roles = _roles(sheet, sheet.titles) if sheet.titles else {}
    entries = []
    for place, cells in sheet.rows:
        if place == sheet.rows[-1][0] and cells[0].lower().rstrip(":") in (
            "total",
            "sum",
            "average",
        ):
            break  # a spreadsheet's footer
        try:
            entry = _entry(cells, sheet.titles, roles) if sheet.titles else _untitled(cells[0])
            if named and entry.position and not entry.names:
                raise ValueError(f"it has a position but no name. {_TITLES}")
        except ValueError as error:
            raise UsageError(f"{sheet.label}, {place}: {error}") from None
        if entry.names or entry.position:
            entries.append(entry)
    if not entries:
        raise UsageError(f"{sheet.label} holds no names or positions")
    odd = next((name for entry in entries for name in entry.names if not name.isascii()), None)
    if sheet.guessed_encoding and odd:
        log.warning(
            "%s is not UTF-8, so its code page was guessed, which gives %r. If "
            "that is wrong, name the encoding with --encoding",
            *(sheet.label, odd),
        )
    return entries


def typed(given: Sequence[Any], position: Any, *, alone: bool) -> Target:
    """An entry from the arguments of a command. `alone` allows a single name."""
    found = tuple(
        os.fsencode(str(name)).decode(errors="replace").replace("\0", "").strip() for name in given
    )
    if not all(map(names.is_name, found)) or len(found) < (
        1 if alone or position is not None else 2
    ):
        raise UsageError("give a name and at least one alias or a position; none may be blank")
    for name in found if not alone else ():
        if _role(name) == "catalogue" or name.upper() == "M":
            raise UsageError(
                f'{name} alone is a catalogue; quote a name with blanks, as in "{name} 123"'
            )
    return Target(found, None if position is None else positions.parse_position(position))

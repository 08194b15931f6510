"""A streamed result: what the command line prints and `Archive` wraps in a Table."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from astropy.table import Table


class Field(NamedTuple):
    name: str
    type: str = "text"  # integer, real, boolean or text; or any, to go by the values
    unit: str = ""


class Listing(NamedTuple):
    fields: Sequence[Field]
    rows: Iterable[Sequence[Any]]


def fields(description: str) -> tuple[Field, ...]:
    """Fields from words of the form name, name:type or name:type:unit."""
    return tuple(Field(*word.split(":")) for word in description.split())


def _inferred(values: Sequence[Any]) -> str:
    types = {type(value) for value in values} - {type(None)}
    if types == {bool}:
        return "boolean"
    if types and types <= {int, float}:
        return "real" if float in types else "integer"
    return "text"


def to_table(listing: Listing) -> Table:
    import numpy as np
    from astropy.table import Column, MaskedColumn, Table

    columns = list(zip(*listing.rows, strict=True)) or [()] * len(listing.fields)
    made = []
    for (name, kind, unit), values in zip(listing.fields, columns, strict=True):
        kind = _inferred(values) if kind == "any" else kind
        dtype, blank = {
            "integer": ("i8", 0), "real": ("f8", np.nan), "boolean": ("?", False), "text": ("U", "")
        }[kind]  # fmt: skip
        missing = [value is None for value in values] if None in values else None
        filled: Sequence[Any] = (
            [blank if value is None else value for value in values] if missing else values
        )
        try:
            data = np.array(filled, dtype)
        except OverflowError:
            data = np.array(filled, "u8" if min(filled) >= 0 and max(filled) < 2**64 else "U")
        if missing:
            made.append(
                MaskedColumn(data, name, mask=np.array(missing), unit=unit or None, copy=False)
            )
        else:
            made.append(Column(data, name, unit=unit or None, copy=False))
    return Table(made, copy=False)

"""The keywords that several methods share, each with its type and its meaning."""

# Not `from __future__ import annotations`: `takes` reads these.

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any, TypedDict, TypeVar, cast, get_args

from archive.api.base import check_limit
from archive.errors import UsageError
from archive.model.arguments import Angle, Moment, Path, Position, Targets, Texts, Wavelengths
from archive.present.listing import Listing
from archive.query.filters.parse import words

Method = TypeVar("Method", bound=Callable[..., object])


class Filters(TypedDict, total=False):
    """The keywords that choose files and observations. All that are given must hold."""

    object: Annotated[
        str | int | Iterable[str | int] | None,
        "A name in any spelling, or several of which any will do. * is a wildcard.",
    ]
    after: Annotated["Moment | None", "From this time on: ISO text, 'MJD 59311.3' or a Time."]
    before: Annotated["Moment | None", "Up to this time. A date means 00:00 UTC."]
    at: Annotated["Moment | int | None", "At this moment, or during a UTC day, month or year."]
    night: Annotated[
        "Moment | None", "The night that begins on this date, from local noon to noon."
    ]
    near: Annotated[
        "Position | None",
        "Near this position: '05:35:17 -05:23:28', (83.82, -5.39), a SkyCoord or an object's name.",
    ]
    radius: Annotated["Angle | None", "For near and targets, with a unit. Default: 30arcsec."]
    healpix: Annotated[
        str | Sequence[int] | None, "In this HEALPix pixel (nested): '64/5299' or (64, 5299)."
    ]
    wavelength: Annotated[
        "Wavelengths | None",
        "Data that overlap a range: '650nm:660nm', or two quantities. extract trims spectra to it.",
    ]
    band: Annotated[Texts | None, "Filters or gratings, ignoring case. * is a wildcard."]
    instrument: Annotated[Texts | None, "Cameras or spectrographs, ignoring case. * is a wildcard."]
    type: Annotated[
        Texts | None, "The frame type: light, stack, dark, flat, darkflat, bias or arc."
    ]
    product: Annotated[
        Texts | None,
        "The sort of data: image, cube, spectrum, timeseries, event, visibility or measurements.",
    ]
    kind: Annotated[Texts | None, "File formats, such as 'fits'. `kinds()` lists them."]
    where: Annotated[
        Texts | Mapping[str, str | float] | None,
        "Conditions on header keywords: 'EXPTIME>60', or {'FILTER': 'V'}.",
    ]
    path: Annotated[
        Path | Iterable[Path] | None,
        "The original's folder or name, such as 'coadd-*'; * matches / too.",
    ]
    status: Annotated[Texts | None, "The file's status: stored, indexed, damaged or unrecognised."]
    lacks: Annotated[Texts | None, "Files that have no 'name', no 'time' or no 'position'."]
    rows: Annotated[
        Texts | Mapping[str, str | float] | None,
        "Conditions on the columns of tables, written as for where: 'MAG<15'.",
    ]
    targets: Annotated["Targets | None", "A table or file of names or positions to cross-match."]
    encoding: Annotated[str | None, "The text encoding of a CSV file of targets, such as 'cp1250'."]


class Limited(Filters, total=False):
    limit: Annotated[int | None, "At most this many rows."]
    sort: Annotated[Texts | None, "Columns to sort by. '-exposure' puts the longest first."]


class FileKeywords(Limited, total=False):
    columns: Annotated[Texts | None, "Header keywords or table columns to add to the result."]


class PlotKeywords(Limited, total=False):
    plot: Annotated[Path | None, "Also plot it, to this .png, .pdf, .svg or .jpg file."]


class CurveKeywords(PlotKeywords, total=False):
    star: Annotated[int | None, "The number of a star in photometry files, or of a meteor."]
    aperture: Annotated[int | None, "The id of a photometry aperture. Default: each frame's first."]
    comparison: Annotated[
        "int | Position | Iterable[int | Position] | None",
        "The id, position or name of a star whose magnitude is subtracted. Several are averaged.",
    ]
    quantity: Annotated[str | None, "'magnitude', 'flux', or a column such as 'SAP_FLUX'."]


def sortable(method: Method) -> Method:
    """For a method that gives a listing, and takes `sort` and `limit`. All rows are sorted."""

    @functools.wraps(method)
    def sorted_first(*arguments: object, **given: Any) -> object:
        if not (columns := words(given.pop("sort", None))):
            return method(*arguments, **given)
        from archive.present.sort import ordered

        check_limit(limit := given.pop("limit", None))
        return ordered(cast(Listing, method(*arguments, **given)), columns, limit)

    return cast(Method, sorted_first)


def takes(keywords: type) -> Callable[[Method], Method]:
    """For a method with `**given: Unpack[keywords]`.

    It refuses other keywords, and `help` and notebooks show each of these.
    """
    declared = {name: get_args(hint) for name, hint in keywords.__annotations__.items()}
    shared = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=hint)
        for name, (hint, _) in declared.items()
    ]
    meanings = "\n".join(f"{name}: {meaning}" for name, (_, meaning) in declared.items())

    def spell_out(method: Method) -> Method:
        signature = inspect.signature(method)
        own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        known = {p.name for p in (*own, *shared) if p.kind != p.VAR_POSITIONAL}

        @functools.wraps(method)
        def checked(*arguments: object, **given: object) -> object:
            for name in given:
                if name not in known:
                    raise UsageError(f"there is no filter or option named {name!r}")
            return method(*arguments, **given)

        checked.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
        checked.__doc__ = f"{inspect.cleandoc(method.__doc__ or '')}\n\n{meanings}"
        return cast(Method, checked)

    return spell_out

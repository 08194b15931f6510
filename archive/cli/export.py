"""The commands `export` and `extract` write files out of the archive."""

from __future__ import annotations

from typing import Annotated, Unpack

from archive import Archive, Filters
from archive.cli.app import (
    FILTERS,
    Files,
    Force,
    Layout,
    To,
    WithCalibrations,
    register_command,
    report_files,
)
from archive.cli.parameters import Option


@register_command(*FILTERS)
def export(
    sky: Archive,
    to: To,
    files: Files = None,
    version: Annotated[
        int | None, Option(metavar="N", help="Write this version, not the current one.")
    ] = None,
    repair: Annotated[
        bool,
        Option(
            help="Correct faults of format, such as bad cards and stale checksums, as files are "
            "written.",
        ),
    ] = False,
    layout: Layout = None,
    with_calibrations: WithCalibrations = False,
    force: Force = False,
    **filters: Unpack[Filters],
) -> int:
    """Write whole files back out, byte for byte.

    Without a FILE or a filter, every file is written.
    """
    results = sky.iter_export(
        *files or (),
        to=to,
        version=version,
        repair=repair,
        layout=layout,
        with_calibrations=with_calibrations,
        force=force,
        **filters,
    )
    return report_files(results, "Exported", to)


@register_command(*FILTERS)
def extract(
    sky: Archive,
    to: To,
    files: Files = None,
    merge: Annotated[
        bool,
        Option(
            help="Combine files: tables with the same columns, survey spectra by HEALPix pixel, "
            "and Hipparcos crossings by star.",
        ),
    ] = False,
    cutout: Annotated[
        str | None,
        Option(
            metavar="SIZE",
            help="Cut a square of this width, such as 2arcmin, from each image that covers "
            "--near or one of --targets.",
        ),
    ] = None,
    force: Force = False,
    **filters: Unpack[Filters],
) -> int:
    """Write new files that hold only the matching rows, spectra or pixels."""
    results = sky.iter_extract(
        *files or (), to=to, merge=merge, cutout=cutout, force=force, **filters
    )
    return report_files(results, "Wrote", to)

"""The command `build` writes files of a specification from records of any kind."""

from __future__ import annotations

from typing import Annotated, Unpack

from archive import Archive, Filters
from archive.cli.app import FILTERS, FilesOrPaths, Force, To, register_command, report_files
from archive.cli.edit import refuse_unquoted_value
from archive.cli.parameters import Argument, Option


@register_command(*FILTERS)
def build(
    sky: Archive,
    new_kind: Annotated[
        str, Argument(metavar="KIND", help="The kind to write. Leave it out for a list.")
    ] = "",
    files: FilesOrPaths = None,
    to: To = "",
    sql: Annotated[
        str | None, Option(metavar="QUERY", help="Take the rows of this query as records.")
    ] = None,
    header: Annotated[
        str | None,
        Option(metavar="FILE", help="A file of KEY = VALUE lines, for all the new files."),
    ] = None,
    set: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="Give a keyword this value. Repeatable."),
    ] = None,
    template: Annotated[
        bool,
        Option(help="Only print a header file, with what is known filled in."),
    ] = False,
    force: Force = False,
    **filters: Unpack[Filters],
) -> int:
    """Write valid files of one kind from spectra, tables or frames of any kind.

    It derives what it can and invents nothing. If a mandatory value is missing, it writes no file
    and lists what is needed. Without a FILE, a filter or --sql, it takes all that suits the kind.
    """
    refuse_unquoted_value()
    records = files or ()
    if template:
        text = sky.build(
            new_kind, *records, sql=sql, header=header, set=set, template=True, **filters
        )
        print(text, end="")
        return 0
    results = sky.iter_build(
        new_kind, *records, to=to, sql=sql, header=header, set=set, force=force, **filters
    )
    return report_files(results, "Wrote", to)

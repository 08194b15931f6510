"""These methods manage the names that objects are searched by."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal, overload

from archive.api.base import ArchiveBase, flatten_arguments
from archive.api.options import with_sorting
from archive.errors import UsageError
from archive.model.arguments import Position, Targets, Texts
from archive.model.results import KnownObject
from archive.present import listing
from archive.present.listing import Listing, get_result_fields
from archive.store.db.session import Session

if TYPE_CHECKING:
    from astropy.table import Table


def _list_known_objects(session: Session) -> Iterator[KnownObject]:
    from archive.store.names import aliases

    for entry in aliases.stream_objects(session):
        ra, dec = entry.position or (None, None)
        yield KnownObject(" | ".join(entry.names), ra, dec)


class NameMethods(ArchiveBase):
    @with_sorting
    def iter_names(
        self, *, limit: int | None = None, sort: Texts | None = None
    ) -> Listing[KnownObject]:
        """Yield the objects that have aliases or a position."""
        return listing.build_listing(
            get_result_fields(KnownObject), self._rows(_list_known_objects, limit)
        )

    @overload
    def names(self, action: Literal["list"]) -> Table: ...

    @overload
    def names(
        self, action: Literal["import"], table: Targets, /, *, encoding: str | None = None
    ) -> int: ...

    @overload
    def names(
        self, action: Literal["add", "remove"], *names: Texts, position: Position | None = None
    ) -> int: ...

    def names(
        self,
        action: str,
        *arguments: Texts | Targets,
        position: Position | None = None,
        encoding: str | None = None,
    ) -> Table | int:
        """Add, import, remove or list the names of objects.

        The forms are `names("add", NAME, ALIAS...)`, `names("import", TABLE)`, `names("remove",
        NAME...)` and `names("list")`. The last returns a Table, and the others a count.

        position: Where the object that is added lies.
        encoding: The code page of a CSV file that is imported.
        """
        from archive.query.filters import target_lists
        from archive.store.catalogue import alias_checksum
        from archive.store.names import aliases

        if action == "list":
            return self.iter_names().to_table()
        if action == "import" and len(arguments) == 1:
            entries = target_lists.read_targets(arguments[0], encoding, named=True)
        elif action in ("add", "remove"):
            entries = [
                target_lists.parse_typed_target(
                    flatten_arguments(arguments), position, alone=action == "remove"
                )
            ]
        else:
            raise UsageError("names takes add, remove or list, or import with one table")
        with self._database.write(alone=True) as session, alias_checksum.change_aliases(session):
            if action != "remove":
                return aliases.add_aliases(session, entries)
            aliases.remove_aliases(session, entries[0].names)
            return len(entries[0].names)

    def aliases(self, name: str, *, built_in: bool = False) -> list[str]:
        """Return the other names that were added for an object.

        built_in: Also those that OpenNGC gives it.
        """
        from archive.query.names import synonyms
        from archive.store.names import aliases

        with self._database.read() as session:
            further = synonyms.Synonyms(session).further(name) if built_in else []
            return list(dict.fromkeys([*aliases.list_other_names(session, name), *further]))

    def locate(self, name: str) -> tuple[float, float] | None:
        """Return the RA and Dec that `near` takes for an object, or None if none is known.

        Raises UsageError if only its observations could tell, and they lie degrees apart.
        """
        return self._locate(name, narrow=False)

    def suggest(self, name: str) -> str | None:
        """Return a sentence with names that are close to one that the archive lacks, or None."""
        from archive.query.search import no_match

        with self._database.read() as session:
            return no_match.suggest_names(session, [name])

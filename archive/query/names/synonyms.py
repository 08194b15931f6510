"""This module finds the names of one object. The user's aliases take precedence over OpenNGC."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

from archive.model.filters import Filters, Target, TargetList
from archive.query.search import files
from archive.sky import names
from archive.sky.positions import separation_degrees
from archive.store.db.session import Session
from archive.store.names import aliases, openngc

log = logging.getLogger("archive")

# If an alias lies this far from OpenNGC's position, the user means another object.
_OTHER_OBJECT_DEGREES = 3.0


class Synonyms:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._groups: dict[str, Target | None] = {}

    def prepare(self, keys: Iterable[str]) -> None:
        """Fetch the aliases of many at once."""
        new = [key for key in keys if key not in self._groups]
        if new and aliases.has_aliases(self._session):
            self._groups |= dict.fromkeys(new)
            for group in aliases.find_objects_by_keys(self._session, new):
                self._groups |= dict.fromkeys(map(names.object_name_key, group.names), group)

    def group(self, key: str) -> Target | None:
        self.prepare([key])
        return self._groups.get(key)

    def known(self, key: str) -> list[openngc.OpenNgcObject]:
        """Return the OpenNGC objects that a name means, unless the user's aliases say otherwise."""
        if (group := self.group(key)) is None:
            return openngc.find_openngc_objects(key)
        found = {
            known
            for own in map(names.object_name_key, group.names)
            for known in openngc.find_openngc_objects(own)
            # A common name that the user gave an alias means what the user says.
            if len(group.names) == 1 or own in map(names.object_name_key, known.designations)
        }
        if len(found) != 1:
            return []
        (known,) = found
        if group.position and known.position:
            return (
                []
                if separation_degrees(*group.position, *known.position) > _OTHER_OBJECT_DEGREES
                else [known]
            )
        return [known]

    def further(self, name: str) -> list[str]:
        """Return the other names that OpenNGC gives an object.

        A search adds the aliases of each.
        """
        key = names.object_name_key(name)
        return [
            other
            for known in ([] if names.has_name_wildcard(name) else self.known(key))
            for other in known.designations + known.common_names
            if names.object_name_key(other) != key
            and known in self.known(names.object_name_key(other))
        ]

    def widened(self, target: Target) -> Target:
        further = [other for name in target.names for other in self.further(name)]
        return target._replace(names=(*target.names, *further)) if further else target

    def identity(self, key: str) -> Hashable:
        """Return a value that is the same for all names of one object."""
        known = self.known(key)
        # The Eagle Nebula is both M16 and the gas around it.
        known = [one for one in known if one.is_messier] or known
        return known[0] if len(known) == 1 else self.group(key) or key


def _log_synonyms(session: Session, name: str, further: Sequence[str]) -> None:
    """Log those further names that the archive has observations of."""

    def is_held(*candidates: str) -> bool:
        hits = [*files.find_hits(session, Filters(names=candidates), limit=1)]
        return bool(hits)

    if further and is_held(*further):
        listed = ", ".join(filter(is_held, further))
        log.warning("%s was also sought as %s, by %s.", name, listed, openngc.CREDIT)


def add_synonyms(session: Session, filters: Filters) -> Filters:
    """Return the filters with OpenNGC's synonyms of each name added."""
    synonyms = Synonyms(session)
    if filters.targets and not filters.targets.times:
        listed = filters.targets.targets
        synonyms.prepare(names.object_name_key(name) for target in listed for name in target.names)
        targets = [synonyms.widened(target) if target.names else target for target in listed]
        if count := sum(new is not old for new, old in zip(targets, listed, strict=True)):
            log.info(
                "%d of the targets were also sought by their names in %s.", count, openngc.CREDIT
            )
        return replace(filters, targets=TargetList(targets, filters.targets.radius))
    synonyms.prepare(map(names.object_name_key, filters.names))
    added = []
    for name in filters.names:
        added += (further := synonyms.further(name))
        own = synonyms.group(names.object_name_key(name))
        aliased = set(map(names.object_name_key, own.names)) if own else set()
        _log_synonyms(
            session,
            name,
            [other for other in further if names.object_name_key(other) not in aliased],
        )
    return replace(filters, names=(*filters.names, *added), added_names=len(added))

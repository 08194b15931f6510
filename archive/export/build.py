"""This module implements `build`. A format's builder plans the files, and this writes them."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Mapping
from pkgutil import resolve_name

from archive import formats
from archive.errors import MALFORMED_DATA, ArchiveError, DatabaseError, Message, UsageError
from archive.export.destinations import Destination
from archive.formats import read
from archive.formats.assignments import Assignments, parse_assignments
from archive.formats.builders import header_files
from archive.formats.builders.contract import Builder, BuiltFile, PlannedFile
from archive.formats.builders.keywords import explain_missing
from archive.formats.builders.sources import Records, Refusal
from archive.model.arguments import Path
from archive.model.blobs import Blob, spool_pieces
from archive.model.documents import Document, Header, Value
from archive.model.results import Written
from archive.system.paths import name_of

log = logging.getLogger("archive")

_MAX_NAME_BYTES = 240  # This leaves room for a number within the 255 bytes of a file name.


def _require_builder(kind: str) -> Builder:
    able = (entry for entry in formats.all_formats() if entry.builder_class)
    builders = {entry.kind: resolve_name(entry.builder_class)() for entry in able}
    if kind not in builders:
        start = f"{kind!r} cannot be built" if kind else "the kind to build is missing"
        lines = [f"  {name:15} from {builder.needs}" for name, builder in builders.items()]
        raise UsageError(start, remedy="Choose one of these:", details=lines)
    return builders[kind]


def _without_unknown(values: Header) -> dict[str, Value]:
    return {name: value for name, value in values.items() if value is not None}


class Build:
    """A build makes files of one kind, with the keywords that the user gave."""

    def __init__(self, kind: str, header: Path | Mapping[str, object] | None, sets: Assignments):
        self._kind, self._builder = kind, _require_builder(kind)
        self._keywords = {keyword.name: keyword for keyword in self._builder.keywords}
        if header is None or isinstance(header, Mapping):
            self._header = self._check_given(parse_assignments(header))
        else:
            self._header = self._check_given(
                header_files.read_header_file(header, self._builder.keywords)
            )
        self._sets = self._check_given(parse_assignments(sets))
        self._explained: set[str] = set()  # The user has been told about these keywords.
        self._noted: set[str] = set()
        self._names: set[bytes] = set()

    def _check_given(self, given: Header) -> dict[str, Value]:
        unknown = [name for name in given if name not in self._keywords]
        if unknown and not self._builder.takes_other_keywords:
            known = f"It takes {', '.join(self._keywords)}" if self._keywords else None
            raise UsageError(f"{self._kind} has no place for {', '.join(unknown)}", remedy=known)
        return {
            name: self._keywords[name].require(value) if name in self._keywords else value
            for name, value in _without_unknown(given).items()
        }

    def _choose_values(self, stated: Header) -> tuple[dict[str, Value], list[str]]:
        """Return a file's keywords, and those that keep their own value against the header file."""
        known, imply = _without_unknown(stated), self._builder.imply_keywords
        own = {name for name, value in (dict(imply(known)) | known).items() if value != ""}
        shared = {
            name: value
            for name, value in self._header.items()
            if not (name in own and name in self._keywords and self._keywords[name].is_per_file)
        }
        values = known | shared | self._sets
        defaults = {keyword.name: keyword.default for keyword in self._builder.keywords}
        values = _without_unknown(defaults | dict(imply(values))) | values
        overruled = [
            name
            for name, value in self._header.items()
            if values.get(name) != value and name not in self._sets
        ]
        return values, overruled

    def _plan(self, records: Records) -> Iterator[PlannedFile | Refusal]:
        is_empty = True
        builder = self._builder.with_user_values(lambda stated: self._choose_values(stated)[0])
        for planned in builder.plan(records):
            is_empty = False
            yield planned
        if is_empty:
            cause = f"nothing that was chosen gives a file of the kind {self._kind}"
            yield Refusal(Message(cause, remedy=f"It is built from {self._builder.needs}"))

    def write_template(self, records: Records) -> str:
        """Return a header file with all that is known of the files to be built."""

        def known_values() -> Iterator[Header]:
            for planned in self._plan(records):
                if isinstance(planned, Refusal):
                    log.warning("%s", planned.message)
                else:
                    values, _ = self._choose_values(planned.stated)
                    yield values

        others = {
            name: value
            for name, value in (self._header | self._sets).items()
            if name not in self._keywords
        }
        return header_files.write_template(
            self._kind, self._builder.keywords, known_values(), others
        )

    def _validate(self, content: Blob, name: str) -> list[str]:
        """Read a new file back, and return its warnings. Raise UsageError if it has an error."""
        document = read.read_document(content)
        findings = list(read.find_all_faults(document, name))
        if faults := dict.fromkeys(
            f"{finding.message} ({finding.rule})"
            for finding in findings
            if finding.severity == "error" or self._builder.refuses_warnings
        ):
            raise UsageError(f"the new file would not be valid: {'; '.join(faults)}")
        if document.kind != self._kind:
            raise UsageError(f"the new file would be of the kind {document.kind}")
        return [f"warning {finding.rule}: {finding.message}" for finding in findings]

    def _claim_name(self, name: str) -> bytes:
        """Return a name that no other file of this build has, on any disk."""
        stem, suffix = map(os.fsencode, os.path.splitext(name))
        stem = stem[:_MAX_NAME_BYTES].decode(errors="ignore").encode()
        chosen, number = stem + suffix, 1
        while chosen.lower() in self._names:
            number += 1
            chosen = b"%s_%d%s" % (stem, number, suffix)
        self._names.add(chosen.lower())
        return chosen

    def _make_content(self, built: BuiltFile) -> Blob:
        writer = formats.require_format(self._kind)
        history = [line for source in dict.fromkeys(built.sources) for line in source.history()]
        document = Document(self._kind, writer.finish_new_file(built.parts, history))
        return spool_pieces(writer.write(document))

    def _note_replaced(self, stated: Header, values: Header) -> Iterator[str]:
        """Yield a note if the header file replaces a stated value, but not twice the same one."""
        for name, value in self._header.items():
            if stated.get(name) not in (None, value) and values.get(name) == value:
                note = f"the header file's {name} {value!r} replaces {stated[name]!r}"
                if note not in self._noted:
                    self._noted.add(note)
                    yield f"{note}, here and in any further such file"

    def _write_file(self, planned: PlannedFile, to: Destination) -> Written:
        values, overruled = self._choose_values(planned.stated)
        mandatory = (keyword for keyword in self._builder.keywords if keyword.is_mandatory)
        if missing := [keyword for keyword in mandatory if keyword.name not in values]:
            raise explain_missing(missing, self._explained)
        built = planned.build(values)
        content = self._make_content(built)
        notes = [*built.notes, *self._validate(content, name_of(built.name))]
        notes += (f"in {one.name}, {remark}" for one in built.sources for remark in one.remarks)
        notes += self._note_replaced(planned.stated, values)
        if overruled:
            notes.append(
                f"it keeps its own {', '.join(overruled)}, not the header file's; --set or a label "
                "would replace that"
            )
        target, written = to.write(self._claim_name(built.name), content.pieces(), None)
        return Written(planned.label, target, notes=tuple(notes), written=written)

    def write_files(self, records: Records, to: Destination) -> Iterator[Written]:
        """Build and write each file. One that is refused stops no other."""
        for planned in self._plan(records):
            if isinstance(planned, Refusal):
                yield Written(planned.message.file or self._kind, error=planned.message)
                continue
            try:
                yield self._write_file(planned, to)
            except DatabaseError:
                raise
            except (ArchiveError, *MALFORMED_DATA) as error:
                yield Written(planned.label, error=Refusal.from_error(error, planned.label).message)

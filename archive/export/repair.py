"""This module implements `export --repair`. The archive keeps each file as it came."""

from __future__ import annotations

from collections.abc import Iterator

from archive import formats
from archive.export import provenance, regenerate
from archive.export.destinations import Destination
from archive.export.path_pattern import PathPattern
from archive.formats import read
from archive.model.documents import Document, Finding
from archive.model.filters import Filters
from archive.model.results import Written
from archive.query import documents
from archive.store.catalogue.files import Version
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.system.paths import decode_path


def _spell_place(finding: Finding) -> str:
    return "" if finding.part is None else f" in part {finding.part}"


def export_repaired(
    database: Database,
    filters: Filters,
    to: Destination,
    number: int | None,
    layout: PathPattern | None,
) -> Iterator[Written]:
    def repair_and_write(session: Session, version: Version, relative: bytes) -> Iterator[Written]:
        with documents.open_document(session, version) as document:
            writer = formats.format_of(document)
            repairer = writer.repairer
            read.prepare_validation(document)
            # Fresh checksums must not vouch for damaged rows.
            documents.verify_hash(document, version.sha256)
            parts, changes = repairer.repair(document) if repairer else (document.parts, [])
            if changes:
                history = provenance.history_lines("repaired this", [version])
                document = Document(document.kind, writer.finish_new_file(parts, history))
            mtime_ns = None if changes else version.mtime_ns
            target, written = to.write(
                relative, writer.write(document), version.compression, mtime_ns
            )
            findings = list(read.validate_document(document, decode_path(version.name)))
        notes = (
            *regenerate.unverified_notes(version),
            *(f"repaired: {change}" for change in changes),
            *(
                f"could not repair {finding.rule}{_spell_place(finding)}: {finding.message}"
                for finding in findings
                if finding.severity == "error"
                or (repairer and finding.rule in repairer.mended_rules)
            ),
        )
        errors = sum(finding.severity == "error" for finding in findings)
        yield Written(version.label, target, notes=notes, written=written, errors_left=errors)

    return regenerate.act_on_each_file(database, filters, repair_and_write, number, layout=layout)

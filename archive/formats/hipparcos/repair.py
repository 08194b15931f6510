"""This module mends the count of records and the range of times in a FOVC header."""

from __future__ import annotations

from dataclasses import replace

from archive.formats import binary_headers
from archive.formats.capabilities import TrailerRepairer
from archive.formats.hipparcos import cut, rules, structure
from archive.model.documents import Document, Part


class FovcRepairer(TrailerRepairer):
    def repair(self, document: Document) -> tuple[list[Part], list[str]]:
        parts, changes = super().repair(document)
        header, crossings = cut.header_and_records(document)
        broken = {rule for _, rule, _ in rules.check_hipparcos_file(document, structure.FOVC)}
        wanted = {
            key: value
            for key, value in cut.derive_header_counts(crossings).items()
            if ("fovc.record-count" if key == "NRECBL" else "fovc.time-range") in broken
        }
        changes += [
            f"set {key} to {value}; it was {header.header[key]}" for key, value in wanted.items()
        ]
        cards = binary_headers.set_field_values(
            structure.FOVC_HEADER, header.cards, wanted, cut.byte_order(header)
        )
        return [replace(part, cards=cards) if part is header else part for part in parts], changes

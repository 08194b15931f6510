"""This module mends a FITS file where that takes no guess. Each old card is kept in HISTORY."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from datetime import date, timedelta

from archive.errors import UsageError
from archive.formats.capabilities import Repairer
from archive.formats.fits import checksums, hdus, rules
from archive.formats.fits.cards import (
    CARD,
    COMMENTARY,
    commentary,
    escape,
    is_standard,
    make_card,
    with_values,
)
from archive.formats.fits.columns import integer
from archive.model.documents import Card, Document, Part, Value
from archive.sky import times
from archive.sky.numbers import number

Setting = tuple[int, str, Value]  # These are a part's number, a keyword and its right value.


def _standard_date(text: str) -> str | None:
    """Return the same moment as an ISO date, with its digits kept.

    A date such as 03/04/98 is read day first, by the old FITS rule.
    """
    span = times.header_date(text, lenient=False)
    if span is None or re.match(r"\s*\d\d?[/.-]\d\d?[/.-]\d{4}", text):
        return None  # 03/04/2021 may be in either month.
    if span.end > span.start:
        return (date(1858, 11, 17) + timedelta(span.start)).isoformat()
    if match := re.fullmatch(
        r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d(?:\.\d+)?) ?(?:Z|UTC?|\+00:?00)?", text
    ):
        return f"{match[1]}T{match[2]}"
    fraction = re.search(r":\d\d?[.,](\d+)", text)
    whole = span.start - (float(f"0.{fraction[1]}") / times.DAY if fraction else 0)
    return times.iso(whole).replace(" ", "T") + (f".{fraction[1]}" if fraction else "")


def _typed(card: Card) -> Value:
    """Return a card's value in its keyword's own type, where that says the same."""
    value, wanted = card.value, rules.reserved_type(card.keyword)
    if not rules.is_standard_date(card):
        return _standard_date(str(value)) or value
    if wanted is str and type(value) in (int, float):
        return card.image[10:].partition(b"/")[0].strip().decode("latin-1") or str(value)
    if wanted in (int, float) and isinstance(value, str):
        spelled = value.strip().lstrip("JB") if card.keyword in ("EQUINOX", "EPOCH") else value
        found = integer(spelled) if wanted is int else number(spelled)
        return value if found is None else found
    if wanted is int and type(value) is float and value.is_integer():
        return int(value)
    return value


def _mended(card: Card) -> list[Card]:
    """Return the cards to stand for a card: itself if it is sound, and none if beyond repair."""
    standard = is_standard(card)
    if standard and (card.image.startswith(b"HIERARCH") or card.image[8:9] != b"="):
        return [card]
    if card.keyword in COMMENTARY:
        return [card] if standard else commentary(card.keyword, str(card.value))
    value = _typed(card)
    if standard and type(value) is type(card.value) and value == card.value:
        return [card]
    if b"=" not in card.image[:CARD] or (value is None and rules.reserved_type(card.keyword)):
        return []
    try:
        return [
            make_card(
                card.keyword,
                escape(value) if isinstance(value, str) else value,
                escape(card.comment),
            )
        ]
    except UsageError:
        return []


def _remembered(card: Card) -> list[Card]:
    """Return the HISTORY cards that keep a card's original text."""
    lines = "Skyledger repair. The original card was:", card.image.decode("latin-1").rstrip()
    return [new for line in lines for new in commentary("HISTORY", line)]


def with_settings(parts: list[Part], settings: Iterable[Setting], changes: list[str]) -> list[Part]:
    """Return the parts with these keywords set, and add a line on each to `changes`."""
    parts = parts.copy()
    for index, keyword, value in settings:
        old, value = parts[index].card(keyword), escape(value) if isinstance(value, str) else value
        cards = with_values(parts[index].cards, {keyword: value})
        if keyword == "EXTEND" and old is None:  # its place is after the mandatory cards
            cards.insert(len(rules.mandatory(parts[index], index)), cards.pop())
        parts[index] = hdus.with_cards(parts[index], cards + (_remembered(old) if old else []))
        shown = f"{value:.12g}" if isinstance(value, float) else value
        was = "missing" if old is None or old.value is None else old.value
        was = "text" if isinstance(was, str) and number(was) == value else was
        changes.append(f"HDU {index}: set {keyword} to {shown}; it was {was}")
    return parts


def _cards(part: Part, index: int, changes: list[str]) -> list[Card]:
    """Return the mended cards of an HDU, and add a line on each change to `changes`."""
    cards, history, seen = [], [], set()
    stray, forms = rules.misplaced(part, index), rules.proper_forms(part)
    for card in part.cards:
        valued = card.image[8:9] == b"=" and card.keyword not in COMMENTARY
        repeated = valued and card.keyword in seen
        seen |= {card.keyword} if valued else set()
        new = [] if repeated or card.keyword in stray else _mended(card)
        if new and card.keyword in forms:
            new = [make_card(card.keyword, forms[card.keyword], escape(card.comment))]
        cards += new
        if new != [card]:
            moved = "moved to HISTORY the repeated" if repeated else "moved to HISTORY"
            action = "rewrote" if new else moved
            changes.append(f"HDU {index}: {action} {escape(card.keyword) or 'a blank'} card")
            history += _remembered(card)
    wanted = rules.mandatory(part, index)
    # The data were read with these values, where the header left them out.
    implied: dict[str, Value] = {"PCOUNT": 0, "GCOUNT": 1} | (
        {} if hdus.axes(part.header) else {"BITPIX": 8}
    )
    first = {card.keyword: card for card in reversed(cards)}
    opening = []
    for keyword in wanted:
        found = first.get(keyword)
        if found and found.value is not None:
            value = found.value if keyword in ("SIMPLE", "XTENSION") else integer(found.value)
            fixed = rules.is_fixed_format(found) and type(value) is type(found.value)
            opening.append(
                found
                if fixed or value is None
                else make_card(keyword, value, escape(found.comment))
            )
        elif keyword in implied:
            opening.append(make_card(keyword, implied[keyword]))
    if opening != cards[: len(opening)]:
        changes.append(f"HDU {index}: put the mandatory cards in their order and format")
    return [*opening, *(card for card in cards if card.keyword not in wanted), *history]


class FitsRepairer(Repairer):
    mended_rules: tuple[str, ...] = ("fits.date", "fits.keyword-type")

    def repair(self, document: Document) -> tuple[list[Part], list[str]]:
        mended, changes = [], []
        for index, part in enumerate(document.parts):
            if part.type == hdus.TRAILER:
                changes.append(f"dropped {part.data.size} bytes after the last HDU")
                continue
            if part.header_end is not None or part.padding is not None:
                changes.append(f"HDU {index}: filled its blocks as the standard says")
            if checksums.has_sums(part) and any(rules.sums(part)):
                changes.append(
                    f"HDU {index}: replaced stale checksums; its data may have changed since they "
                    "were made"
                )
            mended.append(
                replace(part, cards=_cards(part, index, changes), header_end=None, padding=None)
            )
        return mended, changes

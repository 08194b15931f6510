"""This module turns the cards of any format into an astropy Header."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from contextlib import suppress

from astropy.io import fits

from archive.formats.fits import cards
from archive.model.documents import Card


def _converted(card: Card) -> fits.Card:
    if cards.is_standard(card) and not len(card.image) % cards.CARD:
        with suppress(ValueError, fits.VerifyError):
            made = fits.Card.fromstring(card.image.decode())
            # astropy parses a card on first use, and so raises only here.
            made.value  # noqa: B018
            return made
    keyword = cards.escape(card.keyword).replace("=", "_")
    value = cards.escape(card.value) if isinstance(card.value, str) else card.value
    if keyword not in cards.COMMENTARY and not cards.KEYWORD.fullmatch(keyword):
        keyword = f"HIERARCH {keyword}"
    return fits.Card(keyword, value, cards.escape(card.comment))


def to_astropy(given: Iterable[Card]) -> fits.Header:
    """Build a Header. A card that astropy cannot parse gets the value that Skyledger read."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fits.Header([_converted(card) for card in given])

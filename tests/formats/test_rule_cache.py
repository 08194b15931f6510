"""These tests compare the cached header rules with the same rules run afresh."""

import random

import pytest

from archive.formats.fits import conventions
from archive.formats.keywords import rule_cache
from archive.model.documents import Card, Part

# Some of these values are equal in Python, and yet the rules tell them apart.
CHOICES = {
    "NAXIS": [2],
    "NAXIS1": [640, 640, 1],
    "NAXIS2": [480],
    "TELESCOP": ["Esprit", "JWST", "DWARF 3", None],
    "OBJECT": ["M31 Panel 2", "Master Dark", "", 1, 1.0, True],
    "IMAGETYP": ["Light", "?"],
    "FILTER": ["V", 1, 1.0, True],
    "EXPTIME": [30, 0, 1, True],
    "EXPOSURE": [600.0, "2 min"],
    "GAIN": [0.0, -0.0, None],
    "ISO": [800, 1600],
    "NCOMBINE": [1, 20],
    "FOCALLEN": [550, 0.55],
    "XPIXSZ": [3.76, 9],
    "HISTORY": ["Calibrated", "ImageIntegration.numberOfImages: 3"],
}
COMMENTS = ["", "", "", "total", "[ms]", "in metres"]


def draw_files(seed):
    """Yield files of two images. Each differs from the last in one card."""
    draw = random.Random(seed)

    def draw_card(keyword):
        return Card(keyword, draw.choice(CHOICES[keyword]), draw.choice(COMMENTS), b"")

    headers = [[draw_card(key) for key in CHOICES if draw.random() < share] for share in (0.9, 0.6)]
    for _ in range(150):
        cards = draw.choice(headers)
        position = draw.randrange(len(cards))
        cards[position] = draw_card(cards[position].keyword)
        yield [Part("", "image", list(cards)) for cards in headers]


@pytest.mark.parametrize("seed", range(8))
def test_a_cached_result_is_that_of_the_rule(seed, monkeypatch):
    def read_all():
        return [repr(conventions.group_headers(parts)) for parts in draw_files(seed)]

    monkeypatch.setattr(rule_cache, "_MAX_CACHED_RESULTS", 200)
    rule_cache._results.clear()
    cached = read_all()
    assert 0 < len(rule_cache._results) <= 200
    monkeypatch.setattr(rule_cache, "_MAX_KEYWORDS", 0)
    assert cached == read_all()

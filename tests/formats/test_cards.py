import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from archive import UsageError
from archive.formats.fits.cards import has_standard_syntax, make_card, parse_card, parse_header


@pytest.mark.parametrize(
    ("image", "keyword", "value", "standard"),
    [
        (b"OBJECT  = 'O''Neil  ' / who", "OBJECT", "O'Neil", True),
        (b"EMPTY   =", "EMPTY", None, True),
        (b"Z       = (1.5, -2)", "Z", 1.5 - 2j, True),
        (b"BIG     = 39627800529900001", "BIG", 39627800529900001, True),
        (b"HIERARCH ESO  DET dit = 3.0 / s", "ESO DET DIT", 3.0, True),
        (b"HISTORY = not a value", "HISTORY", "= not a value", True),
        (b"OBJECT  = M31 / unquoted", "OBJECT", "M31", False),
        (b"DATE-OBS= 29/01/84 / unquoted", "DATE-OBS", "29/01/84", True),
        (b"OBJECT  = 'Barnard's star' / x", "OBJECT", "Barnard's star", False),
        (b"FILE    = 'never closed", "FILE", "never closed", False),
        (b"EXPTIME = 1,5 / seconds", "EXPTIME", 1.5, False),
        (b"GAIN    = 1.5e3", "GAIN", 1500.0, False),
        (b"GAIN    = 1.5-03", "GAIN", 0.0015, False),
        (b"DUST    = NAN", "DUST", None, False),
        (b"DUST    = INDEF", "DUST", None, False),
        (b"exptime =30", "EXPTIME", 30, False),
        (b"CCD TEMP= -10", "CCD TEMP", -10, False),
        (b"SITE    = 'Le\xf3n'", "SITE", "León", False),
        ("OBJECT  = 'η Car'".encode(), "OBJECT", "η Car", False),
    ],
)
def test_cards_as_software_writes_them(image, keyword, value, standard):
    card = parse_card(image.ljust(80))
    assert (card.keyword, card.value, has_standard_syntax(card)) == (keyword, value, standard)
    assert type(card.value) is type(value)


@given(
    st.lists(st.binary(min_size=80, max_size=80) | st.just(b"CONTINUE  'a&'".ljust(80)), max_size=6)
)
def test_any_bytes_parse_and_add_up(images):
    assert b"".join(card.image for card in parse_header(b"".join(images))) == b"".join(images)


@given(
    st.booleans()
    | st.integers(-(2**63), 2**63)
    | st.floats(allow_nan=False, allow_infinity=False)
    | st.text("ab '/=", max_size=200).map(
        lambda text: text.replace("' ", "'").replace("'/", "/").rstrip()
    )
)
def test_astropy_reads_the_cards_that_we_write(value):
    card = make_card("KEY", value, "a comment")
    assert has_standard_syntax(card)
    assert card.value == value
    assert fits.Card.fromstring(card.image.decode()).value == value


@pytest.mark.parametrize(("keyword", "value"), [("A", "é"), ("A", "x\ny"), ("A=B", 1), ("END", 1)])
def test_what_a_header_cannot_hold_is_refused(keyword, value):
    with pytest.raises(UsageError):
        make_card(keyword, value)

"""These tests check the rules of structure that import-linter cannot see."""

import re

from archive import KINDS, formats
from tests.support import ROOT


def sources_outside(*packages):
    for path in (ROOT / "archive").rglob("*"):
        inside = path.relative_to(ROOT / "archive")
        if path.suffix in (".py", ".html", ".xml") and inside.parts[0] not in packages:
            yield str(inside), path.read_text()


def test_no_kind_is_named_outside_the_formats():
    # Three kinds are also ways to write a listing, and "other" a word, so they count only as kinds.
    ambiguous = ("fits", "votable", "parquet", "other")
    kinds = [kind for kind in KINDS if kind not in ambiguous]
    tables = [table.name for table in formats.public_tables()]
    words = "|".join([*kinds, *tables, "desi", "munipack", "fovc"])
    pattern = re.compile(rf"\b({words})\b|kinds?\b.{{,8}}[\"']({'|'.join(ambiguous)})", re.I)
    assert pattern.search('if file.kind == "fits":')
    found = [
        (name, match[0])
        for name, text in sources_outside("formats", "examples")
        if (match := pattern.search(text))
    ]
    assert found == []


def test_only_the_system_package_knows_the_operating_system():
    asks = r"sys\.platform|os\.name\b|import (fcntl|msvcrt|ctypes|psutil|platform|select|termios)\b"
    # These would misread a path of the other system, or behave differently on Windows.
    paths = r"os\.path\.(join|split|dirname|basename|realpath|abspath|normpath|exists|is\w+)\("
    calls = r"os\.(l?stat|pread|kill|fsync|replace|scandir|listdir|walk|fsdecode|access)\("
    pattern = re.compile(f"{asks}|{paths}|{calls}")
    assert pattern.search("os.path.isdir(folder)")
    found = [
        (name, match[0])
        for name, text in sources_outside("system", "mount", "errors.py")
        if (match := pattern.search(text))
    ]
    assert found == []


def test_the_registry_names_each_format_by_its_kind():
    assert [formats.require_format(kind).kind for kind in KINDS] == list(KINDS)

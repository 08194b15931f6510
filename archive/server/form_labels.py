"""This module has the fields of the search form, and words messages for the portal's visitors."""

from __future__ import annotations

from archive import Filters
from archive.errors import Message, join_sentences
from archive.model.filters import read_declarations

FORM_FILTERS = {
    name: declared for name, declared in read_declarations(Filters).items() if declared.label
}
LABELS = {"q": "Name, position or date"} | {
    name: declared.label for name, declared in FORM_FILTERS.items()
}
# The first field, `q`, stands for any of these filters.
_IN_FIRST_FIELD = ("object", "near", "at")


def _field_label(option: str) -> str:
    name = option.removeprefix("--").replace("-", "_")
    label = LABELS.get("q" if name in _IN_FIRST_FIELD else name)
    return f"“{label}”" if label else f"“{name}”"


def word_for_page(text: str | None) -> str:
    """Word a message for a visitor, who has fields instead of flags and can run no command."""
    message = Message(text or "")
    cause = message.cause
    if message.option and message.option_in_text:
        cause = f"{_field_label(message.option)} {cause}"
    if message.file:
        cause = f"{message.file}: {cause}"
    elif cause.partition(" ")[0].isalpha():
        cause = cause[0].upper() + cause[1:]
    return join_sentences(cause, message.visitor_remedy)

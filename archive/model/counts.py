"""This module spells a count with its noun, for messages and pages."""


def format_count(number: int, noun: str) -> str:
    """Return text such as "1 file" or "5,000 files"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

"""This module parses ADQL text into a sqlglot tree."""

from __future__ import annotations

import logging
from typing import Any, ClassVar

import sqlglot
from sqlglot import exp, parser, tokens
from sqlglot.dialects.dialect import Dialect

from archive.errors import UsageError

logging.getLogger("sqlglot").setLevel(logging.ERROR)
_MAX_QUERY_CHARACTERS = 200_000
_MAX_REREAD_TOKENS = 50_000
# Only these words are reserved. sqlglot's others, such as INDEX or FILTER, may name a column.
_KEYWORDS = frozenset(
    "ALL AND AS ASC BETWEEN BIGINT CASE CHAR CHARACTER CREATE CROSS DELETE DESC DISTINCT DOUBLE "
    "DROP ELSE EXCEPT EXISTS FLOAT FROM FULL GROUP HAVING ILIKE IN INNER INSERT INT INTEGER "
    "INTERSECT INTO IS JOIN LEFT LIKE LIMIT NATURAL NOT NULL OFFSET ON OR ORDER OUTER REAL RIGHT "
    "SELECT SMALLINT THEN UNION UPDATE USING VARCHAR WHEN WHERE WITH".split()
)


class AdqlDialect(Dialect):
    NULL_ORDERING = "nulls_are_last"

    class Tokenizer(tokens.Tokenizer):
        HEX_STRINGS = [("0x", ""), ("0X", "")]
        KEYWORDS = {
            text: kind
            for text, kind in tokens.Tokenizer.KEYWORDS.items()
            if not text[0].isalpha() or text.split()[0] in _KEYWORDS
        } | {"TOP": tokens.TokenType.TOP}

    class Parser(parser.Parser):
        # Every function stays a plain call, since sqlglot would give them other dialects' meanings.
        FUNCTIONS: ClassVar[Any] = {}
        FUNCTION_PARSERS: ClassVar[Any] = {"CAST": parser.Parser.FUNCTION_PARSERS["CAST"]}
        NO_PAREN_FUNCTION_PARSERS: ClassVar[Any] = {
            "CASE": parser.Parser.NO_PAREN_FUNCTION_PARSERS["CASE"]
        }

        _reread_tokens = 0

        def _advance(self, times: int = 1) -> None:
            """Move through the tokens, but limit backtracking, which nesting multiplies."""
            if times < 0:
                self._reread_tokens -= times
                if self._reread_tokens > _MAX_REREAD_TOKENS + 2 * len(self._tokens):
                    raise UsageError(
                        "the query is too complex: it can be read in too many ways",
                        remedy="Nest fewer brackets, and give each JOIN its ON",
                    )
            super()._advance(times)

        def _parse_limit_options(self) -> None:
            """Parse nothing: ADQL has no such options, and a column named `row` may follow TOP."""


def parse_adql(text: str) -> exp.Expr:
    """Return the tree of the text's only statement."""
    if len(text) > _MAX_QUERY_CHARACTERS:
        raise UsageError(f"a query may have at most {_MAX_QUERY_CHARACTERS:,} characters")
    try:
        parsed = sqlglot.parse(text, dialect=AdqlDialect)
    except sqlglot.errors.ParseError as error:
        place = error.errors[0] if error.errors else {}
        raise UsageError(
            f"the query cannot be read at {place.get('highlight')!r}, line {place.get('line')}, "
            f"column {place.get('col')}"
        ) from None
    statements = [node for node in parsed if node and not isinstance(node, exp.Semicolon)]
    if len(statements) != 1:
        raise UsageError("this service answers one SELECT, and changes nothing")
    return statements[0]

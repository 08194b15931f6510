"""This module turns the annotated parameters of a function into Click's options and arguments.

A parameter's type says what it takes, and an `Option` or an `Argument` beside the type describes
it: `workers: Annotated[int | None, Option(metavar="N", help="...")] = None` is `--workers N`.
"""

from __future__ import annotations

import inspect
from types import NoneType, UnionType
from typing import Any, NamedTuple, get_args, get_origin

import click

from archive.model.filters import to_flag
from archive.system.local_paths import expand_wildcards


class Option(NamedTuple):
    """An option of the type bool is a flag, and one that is a list may be repeated."""

    help: str
    metavar: str | None = None
    envvar: str | None = None


class Argument(NamedTuple):
    """An argument that is a list takes all the remaining words."""

    metavar: str
    help: str | None = None
    has_wildcards: bool = False  # They are expanded here on a system whose shell does not.


def build_click_parameter(parameter: inspect.Parameter) -> click.Parameter:
    value_type, declared = get_args(parameter.annotation)
    if isinstance(value_type, UnionType):
        (value_type,) = set(get_args(value_type)) - {NoneType}
    is_list = get_origin(value_type) is list
    is_required = parameter.default is parameter.empty
    settings: dict[str, Any] = {
        "type": str if is_list else value_type,
        "required": is_required,
        "help": declared.help,
    }
    if not is_required:
        settings["default"] = parameter.default

    def gather(_context: click.Context, _self: click.Parameter, words: tuple[str, ...]) -> object:
        if not words:
            return None
        has_wildcards = isinstance(declared, Argument) and declared.has_wildcards
        return expand_wildcards(list(words)) if has_wildcards else list(words)

    if is_list:
        settings["callback"] = gather
    if isinstance(declared, Argument):
        metavar = declared.metavar if is_required else f"[{declared.metavar}]"
        return click.Argument(
            [parameter.name], metavar=metavar, nargs=-1 if is_list else 1, **settings
        )
    return click.Option(
        [to_flag(parameter.name), parameter.name],
        metavar=declared.metavar,
        is_flag=value_type is bool,
        multiple=is_list,
        envvar=declared.envvar,
        show_envvar=True,
        show_default=bool(parameter.default),
        **settings,
    )

"""Options generated from pydantic models, where each has its one definition."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from fedvi.cli.options import Command, option, option_group
from fedvi_server.settings import Settings, Validated

# Only the options that the user gave, as typed. What the others mean depends on the command: the
# model's defaults, a saved run's values, or the server's.
Given = dict[str, Any]


def options_of(
    model: type[Validated], name: str, panel: str, only: Iterable[str] = ()
) -> Callable[[Command], Command]:
    """A decorator that shows a command's parameter `name: Given` as the model's fields."""
    members = [_option(key, model.model_fields[key], panel) for key in only or model.model_fields]
    return option_group(name, members, _given)


def _given(**values: Any) -> Given:
    return {name: value for name, value in values.items() if value is not None}


def _option(name: str, field: FieldInfo, panel: str) -> inspect.Parameter:
    kinds = {field.annotation, *get_args(field.annotation)}
    text = field.description or ""
    if get_origin(field.annotation) is Literal:
        text += f" One of: {', '.join(get_args(field.annotation))}."
    if field.default not in (None, ()):
        text += f" Default: {field.default}."
    repeatable = get_origin(field.annotation) is tuple
    metavar = field.title or ("N" if int in kinds else "X" if float in kinds else "NAME")
    kind = list[str] | None if repeatable else str | None
    return option(name, kind, help=text, metavar=metavar, rich_help_panel=panel)


with_settings = options_of(Settings, "settings", "Solver")

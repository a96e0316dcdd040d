"""The options that name a problem and say how to read its data. No pydantic: workers load this."""

import dataclasses
import inspect
import json
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from fedvi.cli.config import load_config
from fedvi.cli.options import flag, option, option_group
from fedvi.commas import join_values, split_values
from fedvi_common.data.options import DataOptions
from fedvi_common.errors import InputError
from fedvi_common.nesting import TooDeep, check_depth
from fedvi_common.problems.spec import DEFAULT_PROBLEM, Json, Problem


def _data_option(field: "dataclasses.Field[Any]") -> inspect.Parameter:
    details = {"rich_help_panel": "Data", "show_default": False, **field.metadata}
    if isinstance(field.default, tuple):
        return option(field.name, list[str] | None, **details)
    return option(field.name, field.type, field.default, **details)


def _members(default_name: str) -> list[inspect.Parameter]:
    problem_option = partial(option, rich_help_panel="Problem")
    return [
        option(
            "config",
            Path | None,
            metavar="FILE",
            help="A TOML file with options by the same names. The command line wins.",
            callback=load_config,
            is_eager=True,
        ),
        problem_option(
            "problem",
            str,
            default_name,
            metavar="NAME",
            help="robust-logistic, worst-group, affine, cubic-bilinear, controlled-similarity, "
            "or module:factory. Default: the first, unless a server or a saved run has its own.",
            show_default=False,
        ),
        problem_option(
            "param", list[str] | None, metavar="NAME=VALUE", help="A parameter of the problem."
        ),
        problem_option(
            "set", str | None, metavar="JSON", help="The set, for a problem that brings none."
        ),
        *map(_data_option, dataclasses.fields(DataOptions)),
    ]


def _build(
    config: list[str] | None, problem: str, param: list[str] | None, set: str | None, **data: Any
) -> Problem:
    chosen = {
        name: _split(value) if isinstance(value, list) else value
        for name, value in data.items()
        if value is not None
    }
    params = dict(map(_name_and_value, [*(config or []), *(param or [])]))
    return Problem(problem, params, DataOptions.from_json(chosen), _set(set))


def _split(texts: Iterable[str]) -> list[str]:
    return [value for text in texts for value in split_values(text)]


def _name_and_value(pair: str) -> tuple[str, str]:
    name, equals, value = pair.partition("=")
    if not (name.strip() and equals):
        raise InputError(f"--param takes NAME=VALUE, such as radius=10, not '{pair}'")
    return name.strip(), value.strip()


def _set(text: str | None) -> Json | None:
    if text is None:
        return None
    try:
        spec = json.loads(text)
    except RecursionError:
        raise TooDeep("--set") from None
    except ValueError:
        spec = None
    if not isinstance(spec, dict):
        raise InputError("--set takes a JSON object; a [set] table in --config is easier to write")
    check_depth(spec, "--set")
    return spec


def problem_arguments(problem: Problem) -> list[str]:
    """The command-line arguments that give this problem to another process."""
    arguments = [] if problem.name == DEFAULT_PROBLEM else [f"--problem={problem.name}"]
    arguments += [f"--param={name}={value}" for name, value in problem.params.items()]
    if problem.set is not None:
        arguments.append(f"--set={json.dumps(problem.set)}")
    for field in dataclasses.fields(DataOptions):
        value = getattr(problem.data, field.name)
        if value == field.default:
            continue
        if isinstance(value, bool):
            arguments.append(flag(field.name if value else f"no-{field.name}"))
        else:
            text = join_values(value) if isinstance(value, tuple) else value
            arguments.append(f"{flag(field.name)}={text}")
    return arguments


# Each gives a command the options above, and hands it their sum as `problem: Problem`.
with_problem = option_group("problem", _members(DEFAULT_PROBLEM), _build)
# With no --problem the name is empty, which leaves the choice to a server or a saved run.
with_requested_problem = option_group("problem", _members(""), _build)

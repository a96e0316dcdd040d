"""--config: a TOML file that gives a command's options their defaults."""

import io
import json
import tomllib
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import typer

from fedvi.cli import command_app
from fedvi_common.nesting import TooDeep, check_depth


def load_config(context: typer.Context, path: Path | None) -> list[str]:
    """Make the file's values the defaults, so that the command line wins.

    Returns the [param] table as NAME=VALUE pairs, since that is merged name by name.
    """
    if path is None:
        return []
    options = _by_flag(context.command.params)
    defaults: dict[str, Any] = {}
    for key, value in _read(path).items():
        name = key.replace("_", "-")
        if name in options:
            defaults[options[name].name] = _as_typed(name, value, options[name].multiple)
        else:
            _check_belongs_to_solve(name, options)
    params: list[str] = defaults.pop("param", [])
    context.default_map = defaults
    return params


def _read(path: Path) -> dict[str, Any]:
    try:
        tables = tomllib.loads(_decoded(path.read_bytes()))
    except OSError as error:
        raise typer.BadParameter(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise typer.BadParameter(
            f"{path} is not TOML: it is not Unicode; save it as UTF-8"
        ) from None
    except RecursionError:
        raise TooDeep(f"a value in {path}") from None
    except ValueError as error:
        raise typer.BadParameter(f"{path} is not TOML: {error}") from None
    for name, value in tables.items():
        check_depth(value, f"'{name}' in {path}")
    return tables


def _decoded(data: bytes) -> str:
    """TOML starts with an ASCII character, as JSON does, so the same rule finds its encoding."""
    return io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data)).read()


def _by_flag(parameters: Iterable[Any]) -> dict[str, Any]:
    flags = {p.opts[0]: p for p in parameters if p.opts[0] != "--config"}
    return {flag[2:]: p for flag, p in flags.items() if flag.startswith("--")}


def _check_belongs_to_solve(name: str, own: Iterable[str]) -> None:
    """One file can serve a whole federation, so other commands pass over the options of `solve`."""
    known = {*own, *_by_flag(typer.main.get_command(command_app("solve")).params)}
    if name not in known:
        hint = "".join(f"; did you mean '{near}'?" for near in get_close_matches(name, known, 1))
        raise typer.BadParameter(f"there is no option {name!r}{hint}")


def _as_typed(name: str, value: Any, multiple: bool) -> str | list[str]:
    """The text that the command line would hold, so that both pass the same checks."""
    if name == "set" and isinstance(value, dict):
        return json.dumps(value, default=str)
    if name == "param" and isinstance(value, dict):
        return [f"{key}={_text(f'param.{key}', item)}" for key, item in value.items()]
    if multiple:
        return [_text(name, item) for item in (value if isinstance(value, list) else [value])]
    return _text(name, value)


def _text(name: str, value: Any) -> str:
    if isinstance(value, dict | list):
        raise typer.BadParameter(f"{name!r} takes a single value")
    return str(value).lower() if isinstance(value, bool) else str(value)

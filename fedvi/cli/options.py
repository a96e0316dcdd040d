"""Options that several commands share, and the means to declare a group of them once."""

import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

Command = Callable[..., None]

Tls = Annotated[
    Path | None,
    typer.Option("--tls", metavar="KIT", help="This site's folder from `fedvi certs`."),
]
Insecure = Annotated[
    bool, typer.Option("--insecure", help="Allow plain text beyond this machine's loopback.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on stdout.")]
Out = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Save the run in this folder.")
]
MessageLogPath = Annotated[
    Path | None,
    typer.Option("--message-log", metavar="FILE", help="Log each message's size as a JSON line."),
]


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(name: str, kind: Any, default: Any = None, **details: Any) -> inspect.Parameter:
    """The parameter that typer reads as --NAME; a `bool | None` also gets --no-NAME."""
    flags = f"{flag(name)}/{flag(f'no-{name}')}" if kind == bool | None else flag(name)
    annotation = Annotated[kind, typer.Option(flags, **details)]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def option_group(
    name: str, members: Sequence[inspect.Parameter], build: Callable[..., Any]
) -> Callable[[Command], Command]:
    """A decorator that shows a command's parameter `name` as the options `members`.

    The command receives what `build` makes of their values.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**values: Any) -> None:
            group = build(**{member.name: values.pop(member.name) for member in members})
            command(**values, **{name: group})

        own = inspect.signature(command, eval_str=True).parameters.values()
        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in own if p.name != name] + [*members]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate

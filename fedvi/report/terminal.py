"""Lines for people. Names and messages come from files and from others, so all are made inert."""

import sys

from fedvi_common.text import inert


def say(line: str) -> None:
    print(inert(line), flush=True)


def note(line: str) -> None:
    print(inert(line), file=sys.stderr, flush=True)

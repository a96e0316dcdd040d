"""A limit on how deeply the tables and lists from outside may be nested."""

from collections.abc import Mapping

from fedvi_common.errors import InputError

# Far more than a set needs, and far less than would exhaust Python's stack in the code that
# builds, encodes or prints one. A product of sets takes two levels: its table and its list.
MAX_DEPTH = 100

_CONTAINERS = (Mapping, list, tuple)


class TooDeep(InputError):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} is nested more than {MAX_DEPTH} levels deep; flatten it "
            "(a product of products is one product of all their sets)"
        )


def check_depth(value: object, what: str, room: int = MAX_DEPTH) -> None:
    if not isinstance(value, _CONTAINERS):
        return
    if not room:
        raise TooDeep(what)
    for item in value.values() if isinstance(value, Mapping) else value:
        if not isinstance(item, str | int | float):  # the quick way past a long list of bounds
            check_depth(item, what, room - 1)

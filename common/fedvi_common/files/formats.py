"""Every stored format has a number. A later release reads all the earlier ones."""

from fedvi_common.errors import InputError


def check_format(found: object, newest: int, what: str) -> None:
    if type(found) is not int or found < 1:
        raise InputError(f"{what} is damaged: it has no format number")
    if found > newest:
        raise InputError(
            f"{what} has format {found}, and this fedvi reads up to format {newest}; upgrade fedvi"
        )


def format_of(document: object) -> object:
    """The number in a JSON document, which may be damaged in any way."""
    return document.get("format") if isinstance(document, dict) else None

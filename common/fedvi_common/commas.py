"""Several values in one string. As in CSV, double quotes protect a value that holds a comma."""

import csv
import io
from collections.abc import Iterable

from fedvi_common.errors import InputError


def split_values(text: str) -> list[str]:
    try:
        return next(csv.reader([text], skipinitialspace=True))
    except csv.Error:
        raise InputError(f"cannot read {text!r} as values separated by commas") from None


def join_values(values: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(values)
    return line.getvalue().removesuffix("\r\n")

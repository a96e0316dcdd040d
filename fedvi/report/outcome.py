"""A result as people read it: a fit's table, or else the solver's summary."""

from functools import partial

from rich.console import Console

from fedvi.report.display import print_result, text_of
from fedvi.report.regression import print_fit
from fedvi_server.solver.result import Result


def print_outcome(result: Result, out: Console) -> None:
    (print_fit if result.fit else print_result)(result, out)


def outcome_text(result: Result) -> str:
    return text_of(partial(print_outcome, result))

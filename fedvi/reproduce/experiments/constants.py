"""How the slow methods' counts depend on L0 and beta, neither of which the paper reports."""

from collections.abc import Mapping

from fedvi.reproduce import paper
from fedvi.reproduce.cases import Case, Trace
from fedvi.reproduce.exhibits import Cell, Exhibit, Table
from fedvi.reproduce.study import Study, with_settings
from fedvi.reproduce.variants import EXTRAGRADIENT, LOCAL, RESIDUAL, Variant

TITLE = "The constants that the paper leaves out"

Key = tuple[str, Variant]

# Extragradient may diverge below the measured L0, so its constant goes up. Beta can go down,
# which costs less.
_CHANGES = {EXTRAGRADIENT: ("l0", 2.0), LOCAL: ("beta", 0.5), RESIDUAL: ("beta", 0.5)}


def cases(study: Study) -> dict[Key, list[Case]]:
    plan = {}
    for variant, (constant, factor) in _CHANGES.items():
        for name in study.data:
            case = study.logistic(variant, name, 0.0)[0]
            changed = {constant: factor * getattr(case.settings, constant)}
            plan[name, variant] = [case, with_settings(case, **changed)]
    return plan


def exhibits(study: Study, runs: Mapping[Key, list[Trace]]) -> list[Exhibit]:
    rows: list[list[Cell]] = []
    for (name, variant), traces in runs.items():
        constant = _CHANGES[variant][0]
        (value, count), changed = (
            (getattr(trace.case.settings, constant), trace.cost.iterations) for trace in traces
        )
        theirs = paper.ITERATIONS[variant][paper.COLUMNS.index((name, 0.0))]
        label = "L0" if constant == "l0" else constant
        implied = value * theirs / count
        rows.append([variant.label, name, label, value, count, *changed, theirs, implied])
    columns = "Measured", "Iterations", "Changed to", "Iterations then", "Paper's iterations"
    caption = (
        "Each method at its measured constant and at another, on the first seed at h = 0. "
        "The last column is the constant that would give the paper's count, by proportion."
    )
    header = ["Method", "Data", "Constant", *columns, "Implied constant"]
    return [Table("constants", caption, header, rows)]

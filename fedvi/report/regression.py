"""A regression on a terminal: its table, its sites and its validation; and the columns to fit."""

from collections.abc import Sequence

from rich.console import Console

from fedvi.report.display import count, print_facts, print_status, print_warnings, table, verdict
from fedvi_common.data.column import listing
from fedvi_common.records import Json
from fedvi_common.regression.coding import INTERCEPT
from fedvi_common.regression.options import BINOMIAL, COX
from fedvi_common.text import inert
from fedvi_server.solver.result import Result

_MOST_TERMS = 300  # a longer table is for its file
_LEAST_P = 1e-16
_MEASURES = {
    "loss": "Loss",
    "accuracy": "Accuracy",
    "r_squared": "R squared",
    "auc": "AUC",
    "concordance": "Concordance",
}


def print_fit(result: Result, out: Console) -> None:
    fit = result.fit
    assert fit
    print_facts(_heading(fit), out)
    out.print()
    _print_coefficients(fit, out)
    figures = {"log-likelihood": fit["log_likelihood"], "AIC": fit["aic"]}
    if known := [f"{name} {value:.2f}" for name, value in figures.items() if value is not None]:
        out.print("\n" + ", ".join(known))
    sites = [[site["name"], f"{site['rows']:,}", f"{site['dropped']:,}"] for site in fit["sites"]]
    _print_table(["Site", "Rows", "Dropped"], sites, out)
    if groups := fit["groups"]:
        rows = [
            [group["name"], _figure(group["loss"]), f"{group['weight']:.3f}"] for group in groups
        ]
        _print_table(["Group", "Mean loss", "Weight"], rows, out)
    if fit["validation"]:
        _print_validation(fit["validation"], out)
    out.print()
    work = f"{count(result.ledger.total.rounds, 'round')}, {result.seconds:.2f} s"
    if result.status == "converged":
        out.print(f"converged in {work}", style="bold green")
    else:
        print_status(result, out)
    if wire := result.ledger.wire:
        out.print(verdict(result.ledger, wire))
    print_warnings(result, out)


def _heading(fit: Json) -> dict[str, str]:
    family, classes, options = fit["family"], fit["classes"], fit["options"]
    if family == COX:
        family += f", stratified by site; the event is {classes[1]}"
    elif family == BINOMIAL:
        family += f"; the event is {classes[1]}, against {classes[0]}"
    elif classes and fit["coefficients"][0]["class"] != classes[0]:
        family += f"; each class against {classes[0]}"
    rows = f"{fit['rows']:,} at {count(len(fit['sites']), 'site')}"
    rows += ", in a secure sum" * fit.get("secure_sum", False)
    rows += f"; {fit['dropped']:,} dropped as incomplete" * bool(fit["dropped"])
    rows += f", weighted by {options.get('weights')}" * ("weights" in options)
    chosen = (n for n in ("ridge", "lasso", "worst_group") if n in options)
    without = ", ".join(f"--{name.replace('_', '-')} {options[name]}" for name in chosen)
    errors = fit["errors"] or f"none, since a fit with {without} is biased on purpose"
    return {"formula": fit["formula"], "family": family, "rows": rows, "errors": errors}


def _print_coefficients(fit: Json, out: Console) -> None:
    rows, ratio = fit["coefficients"], fit["ratio"]
    names = ["class", "term"] if "class" in rows[0] else ["term"]
    has_errors = any(row["se"] is not None for row in rows)
    titles = [
        "Estimate",
        *["Std. error", "p"] * has_errors,
        *([ratio.capitalize()] if ratio else []),
    ]
    titles += [f"{100 * fit['confidence']:.6g}% interval"] * has_errors
    lines = table(*map(str.title, names), numbers=titles)
    for row in rows[:_MOST_TERMS]:
        cells = [row["note"] or _figure(row["estimate"])]
        if has_errors:
            cells += [_figure(row["se"]), _p(row["p"])]
        if ratio:
            cells.append(_figure(row["ratio"]))
        if has_errors:
            cells.append(_interval(*(row[f"ratio_{e}" if ratio else e] for e in ("low", "high"))))
        if ratio and row["term"] == INTERCEPT:  # whose exponential is no ratio
            cells = cells[: -1 - has_errors]
        lines.add_row(*(inert(row[name]) for name in names), *cells)
    out.print(lines)
    if more := len(rows[_MOST_TERMS:]):
        out.print(f"... and {more:,} more, which --out and --json have too")


def _print_validation(validation: Json, out: Console) -> None:
    measured = [name for name in _MEASURES if validation[name] is not None]
    bounded = "auc" in measured
    rows = [
        [
            found.get("name", "all"),
            f"{found['rows']:,}",
            *(_figure(found[name]) for name in measured),
            *[_interval(found["auc_low"], found["auc_high"])] * bounded,
        ]
        for found in (*validation["sites"], validation)
    ]
    title = "Held out" if validation["method"] == "holdout" else "Left out"
    _print_table(
        [title, "Rows", *map(_MEASURES.__getitem__, measured), *["AUC bounds"] * bounded], rows, out
    )
    if groups := validation["calibration"]:
        rows = [
            [
                g.get("class", str(n)),
                f"{g['rows']:,.0f}",
                _figure(g["predicted"]),
                _figure(g["observed"]),
            ]
            for n, g in enumerate(groups, 1)
        ]
        _print_table(["Calibration", "Rows", "Predicted", "Observed"], rows, out)


def print_columns(found: Json, out: Console) -> None:
    rows = sum(site["rows"] for site in found["sites"])
    sites = listing(f"{site['name']} ({site['rows']:,})" for site in found["sites"])
    out.print(inert(f"{count(rows, 'row')} in {sites}") + "\n")
    lines = table("Column", "Kind", "Missing", "Values")
    for column in found["columns"]:
        values = listing(column["levels"] or [])
        if column["mean"] is not None and not 0 < len(column["levels"] or []) <= 8:
            values = f"{_figure(column['mean'])} ± {_figure(column['deviation'])}"
        values += f" (absent from {listing(column['absent'])})" * bool(column["absent"])
        lines.add_row(
            inert(column["name"]), column["kind"], f"{column['missing']:,}", inert(values)
        )
    if features := found["features"]:
        lines.add_row(f"{features['first']} to {features['last']}", "number", "0", "")
    out.print(lines)


def _print_table(titles: Sequence[str], rows: Sequence[Sequence[str]], out: Console) -> None:
    lines = table(titles[0], numbers=titles[1:])
    for row in rows:
        lines.add_row(*map(inert, row))
    out.print()
    out.print(lines)


def _figure(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 or not value else f"{value:#.4g}"


def _interval(low: float | None, high: float | None) -> str:
    return "" if low is None else f"{_figure(low)} to {_figure(high) or 'inf'}"


def _p(p: float | None) -> str:
    if p is None:
        return ""
    return f"<{_LEAST_P:g}" if p < _LEAST_P else f"{p:.1e}" if p < 1e-4 else f"{p:.4f}"

"""Seeded regressions, and what statsmodels makes of their pooled rows."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm

import fedvi

FAMILIES = ("gaussian", "binomial", "poisson", "multinomial", "cox")
# Each as fedvi and as patsy write it.
TERMS = [
    ("x", "x"),
    ("x + year + sex", "x + year + sex"),
    ("x * sex + C(stage)", "x * sex + C(stage)"),
    ("log(dose) + x + I(x^2) + C(stage, 2)", "np.log(dose) + x + I(x**2) + C(stage, Treatment(2))"),
    ("sqrt(dose) + x:year + sex * C(stage)", "np.sqrt(dose) + x:year + sex * C(stage)"),
    ("(x + dose + sex)^2 - x:sex", "(x + dose + sex)**2 - x:sex"),
    ("sex + x:sex - 1", "sex + x:sex - 1"),
]


class Pooled(NamedTuple):
    """By term, with the class first for a multinomial model."""

    estimates: dict
    errors: dict
    sandwich: dict
    log_likelihood: float
    iterations: int


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        return fedvi.fit(*arguments, **options)


def column(model, key):
    rows = model.coefficients
    return {
        (row["class"], row["term"]) if "class" in row else row["term"]: row[key] for row in rows
    }


def random_rows(family, seed, rows=None):
    random = np.random.default_rng(seed)
    n = rows or int(random.integers(300, 1200))
    table = pd.DataFrame(
        {
            "site": random.integers(random.integers(1, 6), size=n),
            "x": random.normal(size=n) * 10 ** random.uniform(-2, 2),
            "year": random.integers(1995, 2025, n),
            "dose": random.lognormal(3, 1, n),
            "sex": random.choice(["female", "male"], n),
            "stage": random.choice([1, 2, 3], n, p=[0.5, 0.3, 0.2]),
            "exposure": random.uniform(0.5, 3, n),
            "w": random.uniform(0.2, 4, n),
        }
    )
    table["x"] += table.x.std() * table.site / 3
    parts = table.x / table.x.std(), np.log(table.dose) - 3, table.sex == "male", table.stage - 2

    def score():
        return np.column_stack(parts).astype(float) @ random.normal(0, 0.4, 4)

    if family == "gaussian":
        table["y"] = (score() + random.normal(size=n) + 5) * 10 ** random.uniform(-3, 3)
    elif family == "binomial":
        table["y"] = (score() + random.logistic(size=n) > random.uniform(-1, 1)).astype(int)
    elif family == "poisson":
        table["y"] = random.poisson(table.exposure * np.exp(score() + random.uniform(-1, 3)))
    elif family == "multinomial":
        utilities = [score() + random.gumbel(size=n) for _ in "abc"]
        table["y"] = np.array(list("abc"))[np.argmax(utilities, axis=0)]
    else:
        table["time"] = np.ceil(random.exponential(20 * np.exp(-score())))
        table["y"] = (random.random(n) < 0.7).astype(int)
    table.loc[random.random(n) < 0.03, "x"] = np.nan
    return table


def by_site(table, site="site"):
    return [rows.drop(columns=site) for _, rows in table.groupby(site)]


def our_name(name):
    """C(stage, Treatment(2))[T.3] is stage[3]."""
    name = re.sub(r"C\((\w+)(, Treatment\(.*?\))?\)|Q\('(.*?)'\)", r"\1\3", name)
    name = re.sub(r"\[T\.", "[", name).replace(".0]", "]")
    return name.replace("np.", "").replace(" ** ", "^")


def pooled(
    family, table, terms, outcome="y", *, weights=None, offset=None, time="time", site="site"
):
    """`terms` are patsy's. Newton's method runs to its default tolerance for the iterations."""
    design = patsy.dmatrix(terms, table[table[outcome].notna()], return_type="dataframe")
    table = table.loc[design.index]
    names, y = [*map(our_name, design.columns)], table[outcome].to_numpy()
    if family == "cox":
        return _cox(table, design.to_numpy()[:, 1:], names[1:], y, time, site)
    # Unit columns leave the iterates as they are, and keep statsmodels' own ridge harmless.
    scales = np.sqrt((design.to_numpy() ** 2).mean(axis=0))
    x, offset = design.to_numpy() / scales, None if offset is None else offset[table.index]
    if family == "multinomial":
        classes, codes = np.unique(y, return_inverse=True)
        model = sm.MNLogit(codes, x)
        names = [(str(label), name) for label in classes[1:] for name in names]
        scales = np.tile(scales, len(classes) - 1)
        iterations = model.fit(disp=0).mle_retvals["iterations"]
        plain, robust = (model.fit(disp=0, tol=1e-12, cov_type=c) for c in ("nonrobust", "HC0"))
    elif family == "gaussian":
        model = sm.WLS(y, x, weights=table[weights].to_numpy() if weights else 1.0)
        iterations, (plain, robust) = 1, (model.fit(cov_type=c) for c in ("nonrobust", "HC0"))
    else:
        link = sm.families.Binomial() if family == "binomial" else sm.families.Poisson()
        model = sm.GLM(y, x, link, offset, var_weights=table[weights] if weights else None)
        newton = (sm.Logit if family == "binomial" else sm.Poisson)(y, x, offset=offset)
        iterations = newton.fit(disp=0).mle_retvals["iterations"]
        near = model.fit().params
        plain, robust = (model.fit(near, tol=1e-13, cov_type=c) for c in ("nonrobust", "HC0"))
    figures = (np.asarray(v).ravel("F") / scales for v in (plain.params, plain.bse, robust.bse))
    return Pooled(*(dict(zip(names, v, strict=True)) for v in figures), plain.llf, iterations)


def _cox(table, x, names, events, time, site):
    """statsmodels' sandwich has Breslow's residuals, so test_cox.py has its own check of that."""
    centred = x - x.mean(axis=0)
    model = sm.PHReg(
        table[time].to_numpy(),
        centred / x.std(axis=0),
        events,
        strata=table[site].to_numpy(),
        ties="efron",
    )
    steps = []
    found = model.fit(callback=steps.append)
    figures = (dict(zip(names, v / x.std(axis=0), strict=True)) for v in (found.params, found.bse))
    return Pooled(*figures, {}, model.loglike(found.params), len(steps))


def worst_difference(model, expected, errors):
    """Of the estimates and of the errors, in standard errors."""
    estimates, found = column(model, "estimate"), column(model, "se")
    assert set(estimates) == set(errors)
    return max(
        max(abs(estimates[name] - expected.estimates[name]), abs(found[name] - error)) / error
        for name, error in errors.items()
    )

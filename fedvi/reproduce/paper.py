"""What the paper reports. Only `L1` and `CHECKPOINTS` reach a run; the rest is for comparison."""

from fedvi.reproduce import variants

CITATION = (
    'Obzherin et al., "Certified Residual Quasi-Newton Methods for Distributed Variational '
    'Inequalities"'
)

L1 = {"a9a": 0.349, "w8a": 0.281}
CHECKPOINTS = {"a9a": 6, "w8a": 5}

# The communication table: a data set and a heterogeneity for each of a row's three entries.
COLUMNS = (("a9a", 0.0), ("a9a", 1.0), ("w8a", 0.0))
ITERATIONS = {
    variants.EXTRAGRADIENT: (2084, 2084, 3068),
    variants.EXACT: (33.0, 33.0, 42.0),
    variants.LAZY: (33.0, 33.0, 42.0),
    variants.LOCAL: (245, 2295, 247),
    variants.RESIDUAL: (483, 4875, 482),
    variants.FIXED: (25.8, 15.0, 37.0),
    variants.FIXED_QN: (25.8, 15.0, 37.0),
    variants.DIRECTIONAL: (29.2, 26.4, 36.0),
    variants.DIRECTIONAL_QN: (29.2, 26.2, 36.0),
}
SCALARS = {
    variants.EXTRAGRADIENT: (2.56e7, 2.56e7, 9.20e7),
    variants.EXACT: (5.03e7, 5.03e7, 3.79e8),
    variants.LAZY: (1.10e7, 1.10e7, 8.23e7),
    variants.LOCAL: (3.01e6, 2.82e7, 7.41e6),
    variants.RESIDUAL: (5.95e6, 6.00e7, 1.45e7),
    variants.FIXED: (5.17e5, 3.53e5, 1.77e6),
    variants.FIXED_QN: (5.10e5, 3.46e5, 1.77e6),
    variants.DIRECTIONAL: (5.97e5, 6.19e5, 1.71e6),
    variants.DIRECTIONAL_QN: (5.92e5, 6.10e5, 1.71e6),
}

# The dimension sweep on I3: certified iterations, exact iterations, JVPs per iteration, payload.
DIMENSIONS = {
    18: (30.2, 50.0, 1.0, 9.1e-2),
    40: (33.6, 55.4, 1.0, 4.3e-2),
    80: (38.8, 62.2, 1.0, 2.3e-2),
    160: (44.8, 71.0, 1.0, 1.2e-2),
    320: (51.2, 79.0, 1.0, 6.0e-3),
}

REUSE_SAVING = {"a9a": "3 to 4", "I3": "25 to 51"}  # percent of the JVPs

RATE_WINDOW = (128, 257)
RATE_EXPONENTS = {variants.LOCAL: 1.23, variants.FIXED: 1.20}

# The paper says only "the baseline" of the second count, and gives no tolerance for either.
I1_ITERATIONS = {variants.EXACT: 11, variants.EXTRAGRADIENT: 2432}

"""A proximal step on the server's own nonlinear operator."""

from fedvi_common.arrays import Vector, norm
from fedvi_common.operator import Operator
from fedvi_common.sets import ConvexSet
from fedvi_server.inner import AffineVI, Linear, solve_affine

_MAX_STEPS = 30
_ACCURACY = 1e-3  # of the proximal term


def own_proximal_step(
    own: Operator, offset: Vector, shift: float, centre: Vector, domain: ConvexSet
) -> Vector:
    """Solve the VI of x -> own(x) + offset + shift (x - centre), by damped Newton steps."""

    def operator(x: Vector) -> Vector:
        return own(x) + offset + shift * (x - centre)

    x, value, error = centre, operator(centre), float("inf")
    jacobian, damping = Linear.of_operator(own, x), 0.0
    for _ in range(_MAX_STEPS):
        vi = AffineVI(jacobian, shift + damping, x, value, domain, lambda s: 1e-4 * shift * s)
        trial = solve_affine(vi, x)
        trial_value = operator(trial.point)
        trial_error = norm(trial_value + trial.normal)
        if trial_error <= max(_ACCURACY * shift * norm(trial.point - centre), 8 * vi.rounding):
            return trial.point
        if trial_error < error:
            x, value, error = trial.point, trial_value, trial_error
            jacobian, damping = Linear.of_operator(own, x), damping / 4
        else:
            damping = max(4 * damping, shift, 0.1 * error / (norm(trial.point - x) or 1.0))
    return x

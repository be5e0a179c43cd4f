"""Nonlinear least squares."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Bool, Int

from .._base.arrays import as_numbers, check_count, check_finite, float_dtype
from .._base.markers import resolve
from .._base.status import first_failure, nan_if_failed, status_of
from .._distributions.gaussian import Gaussian
from .._distributions.information import Information
from .._engine.compiled import compiled
from .._jax.masked_gradients import shielded
from .._jax.traces import output_size
from .._linalg import invert_lower, matmul, round_off
from .._model.noisy_function import output_of
from .._model.values import as_function
from .iterate import (
    Linearised,
    Problem,
    Progress,
    begin,
    descend,
    evaluated,
    frozen,
    implicit,
    outcome,
)
from .problem import (
    LeastSquares,
    Unknowns,
    Weighting,
    as_observations,
    as_weighting,
    check_prior,
    reported,
    residual_variance,
    with_gaps,
)
from .steps import SOLVERS, LineSearch

_OPTIMISTIX = optimistix.AbstractLeastSquaresSolver | optimistix.AbstractMinimiser


class NonlinearLeastSquares(LeastSquares):
    """The estimate that an iteration reached. After a failure, `last` shows where it stopped.

    Attributes:
        iterations: The number of steps taken.
        last: The last iterate, even if it is no solution.
    """

    iterations: Int[Array, "*batch"]
    last: Array
    _stalled: Bool[Array, "*batch"]

    @property
    def reason(self) -> Any:
        """Why it stopped: `"converged"`, `"max_steps"`, `"stalled"`, or another `status.cause`."""
        cause, unfinished = self.status.cause, np.where(self._stalled, "stalled", "max_steps")
        reason = np.where(
            cause == "not_converged", unfinished, np.where(cause == "ok", "converged", cause)
        )
        return reason.item() if reason.ndim == 0 else reason


def nonlinear_least_squares(
    h: Callable[[Array], Any],
    x0: Any,
    y: Any,
    noise: Any = None,
    *,
    prior: Gaussian | Information | None = None,
    solver: Any = "levenberg_marquardt",
    max_steps: int = 10_000,
    throw: bool = True,
) -> NonlinearLeastSquares:
    """Estimate `x` from `y = h(x) + noise`. `y`, `noise` and `prior` are as in `least_squares`.

    It succeeds only at a stationary point of full rank. Gradients, in the data and in whatever `h`
    holds or closes over, are implicit.

    Args:
        h: Any callable pytree.
        x0: Where to start.
        solver: `"levenberg_marquardt"`, `"scaled_levenberg_marquardt"`, `"gauss_newton"`,
            `"gauss_newton_armijo"`, `"gauss_newton_grid"`, `"newton"`, `"quasi_newton"`,
            `"gradient_descent"`, or an optimistix solver.
        max_steps: The most steps to try, rejected ones included.
    """
    names = [*SOLVERS, "quasi_newton"]
    if not isinstance(solver, _OPTIMISTIX) and solver not in names:
        raise ValueError(f"solver must be one of {names}, or an optimistix solver; got {solver!r}.")
    x0, y = as_numbers(resolve(x0), "x0"), as_observations(y)
    if x0.ndim > 1 or not x0.size:
        raise ValueError(f"x0 must be a vector; got shape {x0.shape}.")
    check_finite(x0, "x0")
    check_prior(prior)
    dtype, noise = float_dtype(x0, y), as_weighting(noise, "noise", y)
    arguments = (
        as_function(h, "h", "x"),
        x0.astype(dtype).reshape(-1),
        y.astype(dtype),
        noise,
        prior,
    )
    return reported(_solve(*arguments, solver, check_count(max_steps, "max_steps")), throw)


@compiled
def _solve(
    h: Any, x0: Array, y: Array, noise: Any, prior: Any, solver: Any, max_steps: int
) -> NonlinearLeastSquares:
    y = with_gaps(y, noise)
    h, n, present = resolve(h), len(x0), ~jnp.isnan(y)
    weigh, noise_code = Weighting.of(noise, None, present, y.dtype)
    unknowns, prior_code = Unknowns.of(prior, n, y.dtype)

    def predicted(x: Array) -> Array:
        return shielded(lambda _: output_of(h(x), y.dtype, "h"), None, closure=True)

    if (size := output_size(predicted, "h", x0)) != len(y):
        raise ValueError(f"h returns {size} elements, but y has {len(y)}.")

    def problem(z: Array) -> Linearised:
        x = unknowns.origin + unknowns.shift(z)
        J, value = jax.jacfwd(lambda x: (predicted(x),) * 2, has_aux=True)(x)
        J = weigh(J)
        size = jnp.linalg.norm(
            jax.lax.stop_gradient(jnp.abs(weigh(y)) + matmul(jnp.abs(J), jnp.abs(x)))
        )
        return Linearised(*unknowns.stack(z, J, weigh(y - value)), size)

    start = unknowns.locate(x0 - unknowns.origin)
    progress = _iterate(frozen(problem, start), start, solver, max_steps)
    count = weigh.readings(y.dtype)
    code = first_failure(prior_code, noise_code, outcome(progress.point, count))
    point = evaluated(problem, implicit(problem, progress.point))
    mean, cov = unknowns.origin + unknowns.shift(point.z), unknowns.cov(invert_lower(point.L).T)
    if noise is None and prior is None:
        cov = cov * residual_variance(point.cost, count, n)
    estimate = nan_if_failed((mean, cov, y - predicted(mean), point.cost), code)
    return NonlinearLeastSquares(
        status_of(code), point.L, count, *estimate, progress.iterations, mean, progress.stalled
    )


def _iterate(problem: Problem, z: Array, solver: Any, max_steps: int) -> Progress:
    if isinstance(solver, str) and solver in SOLVERS:
        return descend(problem, begin(problem, z, SOLVERS[solver], 0), SOLVERS[solver], max_steps)
    # optimistix works in coordinates whitened at the start. Its tolerances say nothing of how near a
    # stationary point is, so a few Gauss-Newton steps then finish the solve.
    start = begin(problem, z, LineSearch(), 0).point
    W, tolerance = invert_lower(start.L), round_off(z) ** 0.75
    solver = optimistix.BFGS(tolerance, tolerance) if solver == "quasi_newton" else solver
    found = optimistix.least_squares(
        lambda u, _: problem(start.z + matmul(u, W)).b,
        solver,
        jnp.zeros_like(z),
        max_steps=max_steps,
        throw=False,
    )
    steps = found.stats["num_steps"].astype(jnp.int32)
    progress = begin(problem, start.z + matmul(found.value, W), LineSearch(), 0)
    tries = jnp.maximum(steps, max_steps - 20)
    return descend(
        problem, progress._replace(iterations=steps, tries=tries), LineSearch(), max_steps
    )

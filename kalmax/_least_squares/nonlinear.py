"""Nonlinear least squares."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jaxtyping import Array, Bool, Int

from .._checks.arrays import AnyArray, Numbers, as_numbers, check_count, check_finite, float_dtype
from .._distributions.belief import AbstractBelief
from .._engine.compiled import compiled
from .._failures.status import first_failure, nan_if_failed, status_of
from .._jax.masked_gradients import shielded
from .._jax.traces import output_size
from .._linalg import invert_lower, matmul
from .._markers.markers import resolve
from .._model.noisy_function import output_of
from .._model.values import as_function
from .iterate import Linearized, frozen, implicit, iterate_at, minimise, outcome
from .linear import as_observations, as_weighting, check_prior
from .problem import Unknowns, Weighting, scaled_by_residuals
from .results import LeastSquares, reported
from .steps import SOLVERS

OptimistixSolver = optimistix.AbstractLeastSquaresSolver | optimistix.AbstractMinimiser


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
        reason = np.where(cause == "not_converged", unfinished, cause)
        reason = np.where(cause == "ok", "converged", reason)
        return reason.item() if reason.ndim == 0 else reason


def nonlinear_least_squares(
    h: Callable[[Array], Any],
    x0: Numbers,
    y: Numbers,
    noise: Numbers | None = None,
    *,
    prior: AbstractBelief | None = None,
    solver: str | OptimistixSolver = "levenberg_marquardt",
    max_steps: int = 10_000,
    throw: bool = True,
) -> NonlinearLeastSquares:
    """Estimate `x` from `y = h(x) + noise`.

    It succeeds only at a stationary point of full rank. Gradients, in the data and in whatever `h`
    holds or closes over, are implicit.

    Args:
        h: Any callable pytree.
        x0: Where to start.
        y: As in `least_squares`.
        noise: As in `least_squares`.
        prior: As in `least_squares`.
        solver: `"levenberg_marquardt"`, `"scaled_levenberg_marquardt"`, `"gauss_newton"`,
            `"gauss_newton_armijo"`, `"gauss_newton_grid"`, `"newton"`, `"quasi_newton"`,
            `"gradient_descent"`, or an optimistix solver.
        max_steps: The most steps to try, rejected ones included.
        throw: Whether a failure raises. If not, the estimate is NaN, and `reason` says why.

    Returns:
        The estimate and its covariance, and how the iteration ended.

    Examples:
        The side of a square, from two readings of its area:

        >>> import kalmax as kx
        >>> side = kx.nonlinear_least_squares(lambda x: [x[0] ** 2] * 2, x0=[1], y=[8, 10], noise=1)
        >>> print(f"{side.mean[0]:.2f}", side.reason)
        3.00 converged

    References:
        Marquardt (1963), An algorithm for least-squares estimation of nonlinear parameters, Journal
        of the Society for Industrial and Applied Mathematics.

        Madsen, Nielsen and Tingleff (2004), Methods for Non-Linear Least Squares Problems,
        Technical University of Denmark.
    """
    names = [*SOLVERS, "quasi_newton"]
    if not isinstance(solver, OptimistixSolver) and solver not in names:
        raise ValueError(f"solver must be one of {names}, or an optimistix solver; got {solver!r}.")
    x0, y = as_numbers(resolve(x0), "x0"), as_observations(y)
    if x0.ndim > 1 or not x0.size:
        raise ValueError(f"x0 must be a vector; got shape {x0.shape}.")
    check_finite(x0, "x0")
    check_prior(prior)
    dtype, noise = float_dtype(x0, y), as_weighting(noise, "noise", y)
    h, max_steps = as_function(h, "h", "x"), check_count(max_steps, "max_steps")
    start = x0.astype(dtype).reshape(-1)
    return reported(_solve(h, start, y.astype(dtype), noise, prior, solver, max_steps), throw)


@compiled
def _solve(
    h: Any,
    x0: AnyArray,
    y: Array,
    noise: Any,
    prior: AbstractBelief | None,
    solver: Any,
    max_steps: int,
) -> NonlinearLeastSquares:
    weigh, noise_code = Weighting.of(noise, None, y)
    h, n, y = resolve(h), len(x0), jnp.where(weigh.present, y, jnp.nan)
    unknowns, prior_code = Unknowns.of(prior, n, y.dtype)

    def predicted(x: Array) -> Array:
        return shielded(lambda _: output_of(h(x), y.dtype, "h"), None, closure=True)

    if (size := output_size(predicted, "h", x0)) != len(y):
        raise ValueError(f"h returns {size} elements, but y has {len(y)}.")

    def problem(z: Array) -> Linearized:
        x = unknowns.origin + unknowns.shift(z)
        J, value = jax.jacfwd(lambda x: (predicted(x),) * 2, has_aux=True)(x)
        J = weigh(J)
        sizes = jax.lax.stop_gradient(jnp.abs(weigh(y)) + matmul(jnp.abs(J), jnp.abs(x)))
        return Linearized(*unknowns.stack(z, J, weigh(y - value)), jnp.linalg.norm(sizes))

    start = jax.lax.stop_gradient(unknowns.locate(jnp.subtract(x0, unknowns.origin)))
    progress = minimise(frozen(problem, start), start, solver, max_steps)
    count = weigh.degrees()
    code = first_failure(prior_code, noise_code, outcome(progress.point, count))
    z = implicit(problem, progress.point)
    point = iterate_at(z, problem(z))
    mean, cov = unknowns.origin + unknowns.shift(z), unknowns.cov(invert_lower(point.L).T)
    if noise is None and prior is None:
        cov = scaled_by_residuals(cov, point.cost, count - n)
    estimate = nan_if_failed((mean, cov, y - predicted(mean), point.cost), code)
    ending = progress.iterations, mean, progress.stalled
    factor = unknowns.in_state(point.L)
    return NonlinearLeastSquares(status_of(code), factor, count, *estimate, *ending)

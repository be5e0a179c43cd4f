"""What `fit` can minimise, for one sequence."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._distributions.belief import AbstractBelief, lazy_cov
from .._engine import passes
from .._engine.forward import run_filter, run_log_likelihood
from .._engine.run import Run
from .._failures.status import Status, nan_if_failed
from .._kalman.method import AbstractGaussianMethod
from .._linalg import invert_lower, log_diagonal, matmul
from .._model.model import state_space
from .._model.sensors import present_in
from .._spaces.spaces import AbstractSpace


def _error(space: AbstractSpace, x: Array, mean: Array) -> tuple[Array, Array]:
    """The error, zero where the truth has a gap, and the elements that it has."""
    present = present_in(space, x)
    x = jnp.where(jnp.isnan(x), jax.lax.stop_gradient(mean), x)
    return jnp.where(present, space.subtract(x, mean), 0), present


def _squared_error(
    space: AbstractSpace, x: Array, belief: AbstractBelief, weights: Array | None
) -> Array:
    squares = _error(space, x, belief.mean)[0] ** 2
    return jnp.sum(squares if weights is None else weights.astype(squares.dtype) * squares)


def _truth_density(space: AbstractSpace, x: Array, belief: AbstractBelief, _: None) -> Array:
    error, present = _error(space, x, belief.mean)
    cov = lazy_cov(belief)
    present &= jnp.isfinite(cov.limit_variances())
    L = cov.with_unbounded(None).masked(present).lower()
    whitened = matmul(invert_lower(L), jnp.where(present, error, 0))
    constant = math.log(2 * math.pi) * jnp.sum(present, dtype=L.dtype)
    return (matmul(whitened, whitened) + constant) / 2 + log_diagonal(L)


AGAINST_TRUTH = {"squared_error": _squared_error, "truth_density": _truth_density}
WITHOUT_TRUTH = "likelihood", "long_run"
NAMES = (*WITHOUT_TRUTH, *AGAINST_TRUTH)
DENSITIES = "likelihood", "truth_density"


def check_loss(loss: Any, truth: Any, weights: Any, smoothed: bool, method: Any) -> None:
    if not callable(loss) and loss not in NAMES:
        raise ValueError(
            f"loss must be one of {NAMES} or a function (result, truth); got {loss!r}."
        )
    if truth is None and loss in NAMES[2:]:
        raise ValueError(f"loss={loss!r} needs truth=, the true states.")
    if truth is not None and loss in WITHOUT_TRUTH:
        raise ValueError(f"The likelihood does not use truth. Choose a loss from {NAMES[2:]}.")
    if weights is not None and loss != "squared_error":
        raise ValueError('weights= is for loss="squared_error" alone.')
    if smoothed and loss in WITHOUT_TRUTH:
        raise ValueError(
            f"Smoothing does not change the likelihood. With smoothed=True, choose a loss from "
            f"{NAMES[2:]}, or give a function."
        )
    if smoothed and method is not None and not isinstance(method, AbstractGaussianMethod):
        raise ValueError(
            f"smoothed=True needs a Gaussian method, such as EKF(); {type(method).__name__} has no "
            "smoother with a gradient."
        )


def sequence_loss(
    loss: str | Callable[..., Array], run: Run, truth: Any, weights: Array | None, smoothed: bool
) -> tuple[Array, Status]:
    """The loss, summed over rows; NaN after a failure."""
    if loss == "likelihood":
        log_likelihood, status = run_log_likelihood(run)
        return -log_likelihood, status
    result = passes.smoothed(run, passes.SmoothingOptions()) if smoothed else run_filter(run)
    if callable(loss):
        value = jnp.asarray(loss(result, truth))
        if value.ndim:
            raise ValueError(f"loss must return a scalar; it returned shape {value.shape}.")
    else:
        if truth.shape != (shape := result.mean.shape):
            raise ValueError(f"truth must have shape {shape}, like the means; got {truth.shape}.")
        row_loss = jax.vmap(AGAINST_TRUTH[loss], in_axes=(None, 0, 0, 0))
        space, truth = state_space(run.model), truth.astype(run.dtype)
        value = jnp.sum(row_loss(space, truth, result.beliefs, weights))
    return nan_if_failed(value, result.status.code), result.status

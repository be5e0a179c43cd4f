"""Taking in a reading one element at a time, which several forms do."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._distributions.belief import lazy_cov
from ..._distributions.gaussian import Gaussian, gaussian, layout_of, stored_cov
from ..._failures.causes import Cause
from ..._failures.status import fail_unless, nan_if_failed
from ..._jax.loops import fold
from ..._linalg import diagonal, diagonal_matrix, invert_lower, log_diagonal, matmul, total
from .base import Correction, LinearizedMeasurement, singular_floor

State = TypeVar("State")


class ScalarUpdate(NamedTuple):
    """What one element did."""

    gain: Float[Array, " n"]
    variance: Float[Array, ""]  # of its innovation; 0 if that is lost in round-off


class SequentialUpdate(NamedTuple):
    """What all the elements did."""

    shift: Array
    nis: Float[Array, ""]
    log_det: Float[Array, ""]
    regular: Bool[Array, ""]


def decorrelate(linear: LinearizedMeasurement) -> tuple[Array, Array, Array, Array]:
    """`H`, residuals and variances of independent elements, and the log-determinant taken out.

    Noise that is diagonal by construction is left alone, so the cost is linear in the elements.
    """
    if linear.noise.is_diagonal:
        return linear.H, linear.residual, linear.noise.variances(), jnp.zeros((), linear.H.dtype)
    L = linear.noise.lower()
    exact = (diagonal(L) == 0).astype(L.dtype)
    L = L + diagonal_matrix(exact)
    W = invert_lower(L)
    return matmul(W, linear.H), matmul(W, linear.residual), 1 - exact, 2 * log_diagonal(L)


def one_by_one(
    take_in: Callable[[State, Array, Array], tuple[State, ScalarUpdate]],
    state: State,
    variances: Float[Array, " n"],
    linear: LinearizedMeasurement,
) -> tuple[State, SequentialUpdate]:
    """Run `take_in(state, h, r)` over the elements; `variances` are the state's at the start."""
    H, residuals, noises, log_det = decorrelate(linear)
    floors = singular_floor(H, variances, noises)

    def body(carry: tuple[State, Array], item: tuple[Array, ...]) -> tuple:
        (state, shift), (h, residual, r, floor) = carry, item
        state, scalar = take_in(state, h, r)
        innovation = residual - matmul(h, shift)
        found = innovation**2 / scalar.variance, scalar.variance, scalar.variance > floor
        return (state, shift + scalar.gain * innovation), found

    start = state, jnp.zeros_like(variances)
    (state, shift), (squares, S, regular) = fold(body, start, (H, residuals, noises, floors))
    log_det += total(jnp.log(S))
    return state, SequentialUpdate(shift, total(squares), log_det, jnp.all(regular))


def update_by_scalars(
    take_in: Callable[..., Any], belief: Gaussian, linear: LinearizedMeasurement
) -> Correction:
    """A form's update, where `take_in` works on the covariance as the belief stores it."""
    found = one_by_one(take_in, stored_cov(belief), lazy_cov(belief).variances(), linear)
    stored, (shift, nis, log_det, _) = nan_if_singular(*found)
    return Correction(gaussian(belief.mean + shift, stored, layout_of(belief)), nis, log_det)


def nan_if_singular(state: State, result: SequentialUpdate) -> tuple[State, SequentialUpdate]:
    return nan_if_failed((state, result), fail_unless(result.regular, Cause.SINGULAR))

"""The covariance matrix, updated by one element at a time."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._distributions.gaussian import Gaussian, gaussian
from ..._linalg import diagonal, difference, matmul, outer, round_off, safe_divide
from .base import Correction, LinearizedMeasurement
from .covariance import CovarianceForm, from_both_sides
from .scalars import ScalarUpdate, one_by_one, strictly


class SequentialForm(CovarianceForm):
    serial: ClassVar[bool] = True

    def update(self, belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
        P, result = strictly(*one_by_one(_take_in, belief.cov, diagonal(belief.cov), linear))
        return Correction(gaussian(belief.mean + result.shift, P), result.nis, result.log_det)


def _take_in(P: Array, h: Array, r: Array) -> tuple[Array, ScalarUpdate]:
    scalar = _optimal_scalar(P, h, r)
    return _scalar_joseph(P, scalar.gain, h, r), scalar


def _optimal_scalar(
    P: Float[Array, "n n"], h: Float[Array, " n"], r: Float[Array, ""]
) -> ScalarUpdate:
    Ph = matmul(P, h)
    s = matmul(h, Ph) + r
    s = jnp.where(s <= round_off(P) * matmul(h * h, diagonal(P)), 0, s)
    return ScalarUpdate(safe_divide(Ph, s), s)


def _scalar_joseph(
    P: Float[Array, "n n"], k: Float[Array, " n"], h: Float[Array, " n"], r: Float[Array, ""]
) -> Float[Array, "n n"]:
    reduced = difference(P, outer(k, matmul(P, h)), r == 0)
    return from_both_sides(reduced, h[None], r[None, None], k[:, None])

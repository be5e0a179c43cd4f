"""The covariance matrix, updated by one element at a time."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ..._distributions.gaussian import Gaussian
from ..._linalg import diagonal, difference, matmul, outer, round_off, safe_divide
from .base import Correction, LinearizedMeasurement
from .covariance import CovarianceForm, from_both_sides
from .scalars import ScalarUpdate, update_by_scalars


class SequentialForm(CovarianceForm):
    serial: ClassVar[bool] = True

    def update(self, belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
        return update_by_scalars(_joseph_step, belief, linear)


def _joseph_step(P: Array, h: Array, r: Array) -> tuple[Array, ScalarUpdate]:
    Ph = matmul(P, h)
    s = matmul(h, Ph) + r
    s = jnp.where(s <= round_off(P) * matmul(h * h, diagonal(P)), 0, s)
    k = safe_divide(Ph, s)
    reduced = difference(P, outer(k, Ph))
    return from_both_sides(reduced, h[None], r[None, None], k[:, None]), ScalarUpdate(k, s)

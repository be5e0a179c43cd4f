"""A square factor, updated by Potter's rank-one formula (Potter and Stern, 1963)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._distributions.belief import AbstractBelief
from ..._distributions.gaussian import Gaussian, gaussian, stored_cov
from ..._jax.fusion import materialize
from ..._linalg import LazyCovariance, difference, matmul, outer, safe_divide, safe_sqrt
from .base import AbstractForm, Correction, LinearizedMeasurement
from .scalars import ScalarUpdate, update_by_scalars


class PotterForm(AbstractForm):
    layout: ClassVar[str] = "factor"
    factored: ClassVar[bool] = True
    serial: ClassVar[bool] = True
    subtracts: ClassVar[bool] = True

    def pack(self, mean: Float[Array, " size"], cov: LazyCovariance) -> Gaussian:
        return gaussian(mean, cov.factor(), "factor")

    def holds(self, belief: AbstractBelief) -> bool:
        if not (isinstance(belief, Gaussian) and super().holds(belief)):
            return False
        return stored_cov(belief).shape[0] == stored_cov(belief).shape[1]

    def update(self, belief: Gaussian, linear: LinearizedMeasurement) -> Correction:
        return update_by_scalars(potter_step, belief, linear)


def potter_step(S: Array, h: Array, r: Array) -> tuple[Array, ScalarUpdate]:
    """The factor `S`, of any shape, given `h x` with noise of variance `r`.

    Potter's `S - K f / (1 + a)`, for `f = h S` and `a^2 = r / s`, would cancel away what a precise
    reading leaves. So all of `K f` is taken off, and that part is put back from its own formula.
    """
    f = matmul(h, S)
    s = matmul(f, f) + r
    gain, a = safe_divide(matmul(S, f), s), safe_sqrt(safe_divide(r, s))
    reduced = materialize(difference(S, outer(gain, f)))
    residue = jnp.where(r > 0, matmul(h, reduced) - a**2 * f, 0)
    return reduced + outer(gain, f * a / (1 + a) - residue), ScalarUpdate(gain, s)

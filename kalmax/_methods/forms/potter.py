"""A square factor, updated by Potter's rank-one formula."""

from typing import Any, ClassVar

from jaxtyping import Array, Float

from ..._linalg import Spread, difference, matmul, outer, safe_sqrt, total
from ..._model.beliefs import Gaussian, gaussian
from .base import AbstractForm, Correction, Linear
from .scalars import Scalar, one_by_one, strictly


class PotterForm(AbstractForm):
    layout: ClassVar[str] = "factor"
    factored: ClassVar[bool] = True
    serial: ClassVar[bool] = True
    subtracts: ClassVar[bool] = True

    def pack(self, mean: Float[Array, " size"], spread: Spread) -> Gaussian:
        return gaussian(mean, spread.lower(), "factor")

    def holds(self, belief: Any) -> bool:
        return super().holds(belief) and belief._stored.shape[0] == belief._stored.shape[1]

    def update(self, belief: Gaussian, linear: Linear) -> Correction:
        S, result = strictly(
            *one_by_one(potter_step, belief._stored, total(belief._stored**2), linear)
        )
        posterior = gaussian(belief.mean + result.shift, S, "factor")
        return Correction(posterior, result.nis, result.log_det)


def potter_step(S: Array, h: Array, r: Array) -> tuple[Array, Scalar]:
    """The factor `S`, of any shape, given `h x` with noise of variance `r`."""
    f = matmul(h, S)
    s = matmul(f, f) + r
    gain = matmul(S, f) / s
    return difference(S, outer(gain, f) / (1 + safe_sqrt(r / s))), Scalar(gain, s)

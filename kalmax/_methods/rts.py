"""The backward step of Rauch, Tung and Striebel (1965), for a covariance held as a matrix.

It inverts the predicted covariance, so each step says whether that was safe. Where one was not, the
run takes the steps of `orthogonal.py` instead.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg import Spread, diagonal, invert_lower, matmul, symmetrise, total, whitener
from .._model.beliefs import Gaussian, draw, gaussian
from .._model.channel import Affine
from .._model.spaces import AbstractSpace
from .forms.base import Linear, joseph


class RTSStep(NamedTuple):
    """`x = mean + offset + gain (x' - predicted) + noise`, given the next state and the data so far."""

    mean: Float[Array, " size"]
    predicted: Float[Array, " size"]
    gain: Float[Array, "n n"]
    noise: Spread
    offset: Float[Array, " n"] | None
    safe: Bool[Array, ""]

    def shift(self, space: AbstractSpace, after: Float[Array, " size"]) -> Float[Array, " n"]:
        shift = matmul(self.gain, space.subtract(after, self.predicted))
        return shift if self.offset is None else shift + self.offset

    def smooth(self, space: AbstractSpace, after: Gaussian) -> tuple[Gaussian, Array]:
        """The belief at the row before, and the covariance of this row with that one."""
        spread, mean = after._spread(), space.add(self.mean, self.shift(space, after.mean))
        cov = symmetrise((spread.mapped(self.gain) + self.noise).cov())
        return gaussian(mean, cov), spread.times(self.gain.T)

    def draw(self, key: PRNGKeyArray, space: AbstractSpace, after: Float[Array, " size"]) -> Array:
        return space.add(self.mean, self.shift(space, after) + draw(key, self.noise))


def rts_step(before: Any, predicted: Any, move: Affine, reading: Linear) -> RTSStep:
    """Treat the transition as a reading of the state before it.

    The covariance comes out in Joseph's form, a sum of semidefinite terms, so a huge prior does not
    cancel away what the data say.
    """
    spread, F, Q = before._spread(), move.slope, move.noise
    if reading.cross_cov is not None:
        # Given the next state, the reading reveals its own noise, and so part of the process noise.
        W_reading = invert_lower(reading.noise.lower())
        revealed = matmul(reading.cross_cov, W_reading.T)
        Q = Q.minus(revealed)
    W = whitener((spread.mapped(F) + Q).cov())
    safe = _is_safe(spread, move, W)
    W = jnp.where(safe, W, 0)  # A step that will be thrown away must not overflow its gradient.
    gain = matmul(spread.times(matmul(W, F).T), W)
    noise, offset = Spread.of(symmetrise(joseph(spread, gain, F, Q).cov())), None
    if reading.cross_cov is not None:
        through = matmul(gain, matmul(revealed, W_reading))  # pyright: ignore
        gain, offset = gain + matmul(through, reading.H), -matmul(through, reading.residual)
    return RTSStep(before.mean, predicted.mean, gain, noise, offset, safe)


def _is_safe(spread: Spread, move: Affine, W: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether the inverse keeps half of the digits, of the covariance and of the mean."""
    (value, F, Q), variances, W = lax.stop_gradient((move, spread.variances(), W))
    half = float(jnp.finfo(W.dtype).eps) ** 0.5
    terms = matmul(F * F, variances) + Q.variances()
    terms += half * value**2 if len(value) == len(W) else 0
    return jnp.all((diagonal(W) > 0) & (half * terms * total(W.T**2) < 1))

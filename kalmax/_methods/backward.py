"""The step from one row back to the row before, which every Gaussian smoother repeats."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import Spread, invert_lower, matmul, total
from .._model.beliefs import draw
from .._model.channel import Affine
from .._model.spaces import AbstractSpace
from .absorption import Taken
from .forms import AbstractForm


class Kernel(NamedTuple):
    """`x = mean + offset + gain (x' - predicted) + noise`, given the next state and the data so far."""

    mean: Float[Array, " size"]
    predicted: Float[Array, " size"]
    gain: Float[Array, "n n"]
    noise: Spread
    offset: Float[Array, " n"] | None

    def shift(self, space: AbstractSpace, after: Float[Array, " size"]) -> Float[Array, " n"]:
        shift = matmul(self.gain, space.subtract(after, self.predicted))
        return shift if self.offset is None else shift + self.offset

    def smooth(self, form: AbstractForm, space: AbstractSpace, after: Any) -> tuple[Any, Array]:
        """The belief at the row before, and the covariance of this row with that one."""
        spread = after._spread()
        mean = space.add(self.mean, self.shift(space, after.mean))
        before = form.pack(mean, spread.mapped(self.gain) + self.noise)
        cross = spread.times(self.gain.T)
        if spread.unbounded is not None:
            later, earlier = (total(b._spread().unbounded ** 2) > 0 for b in (after, before))
            cross = jnp.where(later[:, None] | earlier[None, :], jnp.nan, cross)
        return before, cross

    def draw(self, key: PRNGKeyArray, space: AbstractSpace, after: Float[Array, " size"]) -> Array:
        return space.add(self.mean, self.shift(space, after) + draw(key, self.noise))


def kernel(form: AbstractForm, before: Any, predicted: Any, move: Affine, taken: Taken) -> Kernel:
    """Treat the transition as a reading of the state before it.

    The covariance comes out in Joseph's form, a sum of semidefinite terms, so a huge prior does not
    cancel away what the data say.
    """
    if taken.cross_cov is None:
        gain, noise = form.reverse(before._spread(), move.slope, move.noise)
        return Kernel(before.mean, predicted.mean, gain, form.compact(noise), None)
    # Given the next state, the reading reveals its own noise, and so part of the process noise.
    H, R, residual = taken.linear
    W = invert_lower(R.lower())
    revealed = matmul(taken.cross_cov, W.T)
    gain, noise = form.reverse(before._spread(), move.slope, move.noise.minus(revealed))
    through = matmul(gain, matmul(revealed, W))
    gain, offset = gain + matmul(through, H), -matmul(through, residual)
    return Kernel(before.mean, predicted.mean, gain, form.compact(noise), offset)

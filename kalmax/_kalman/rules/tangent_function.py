"""A function as a rule sees it: in tangent coordinates, and unwrapped where its values wrap.

A point may lie more than half a turn from the centre, where `subtract` gives the short way back. What
a rule needs is the way that the value went, which is found by following it out from the centre.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._jax.loops import fold, in_any_member
from ..._linalg import beyond_round_off, matmul, total
from ..._spaces.spaces import AbstractSpace, angle_indices, is_flat, may_wrap, unwrapped_difference

# The share of a deviation over which a slope is measured.
_PROBE = 1.07e-3
# The shares of the way at which a value is followed: doubling, then even, then settling at the end.
_WAY = np.concatenate([2.0 ** np.arange(-30, -4), np.arange(1, 17) / 16, [1, 1]])


class TangentFunction(NamedTuple):
    """A function of a tangent vector at a mean, where its value is `centre`."""

    function: Callable[[Float[Array, " n"]], Float[Array, " size"]]
    centre: Float[Array, " size"]
    target: AbstractSpace
    input_angles: tuple[int, ...]
    unread: int  # further inputs, left out because the function ignores them

    def deviation(self, z: Float[Array, " n"]) -> Float[Array, " m"]:
        return self.target.subtract(self.function(z), self.centre)

    def at(
        self, points: Float[Array, "count n"], L: Float[Array, "n n"], reach: Array | float
    ) -> Float[Array, "count m"]:
        """The deviation at each point, unwrapped.

        The points lie within `reach` deviations of a covariance whose factor is `L`. Following them is
        costly, so it waits until a value, or a slope at the centre, says that one may have wrapped.
        """
        values, target = jax.vmap(self.deviation)(points), self.target
        if is_flat(target) and not angle_indices(target):
            return values
        slopes = jax.vmap(self.deviation)(_PROBE * L.T) / _PROBE
        furthest = jnp.maximum(reach * jnp.sqrt(total(slopes.T**2)), jnp.abs(values).max(axis=0))
        wide = in_any_member(may_wrap(target, *lax.stop_gradient((self.centre, furthest))))
        if not is_flat(target):
            # Rows that are not wide then store nothing for a gradient.
            unwrapped = jax.checkpoint(self._unwrapped, prevent_cse=False)
            return lax.cond(wide, unwrapped, lambda _, values: values, points, values)

        def turns() -> Array:
            return lax.stop_gradient(self._unwrapped(points, values) - values)

        return values + lax.cond(wide, turns, lambda: jnp.zeros_like(values))

    def bend(self, residuals: Float[Array, "m k"], image: Float[Array, "m n"]) -> Array:
        """What a fit leaves, without the round-off that would pass for noise in an exact reading."""
        sizes = total(jnp.abs(image))
        sizes += jnp.abs(self.centre) if self.centre.shape == sizes.shape else 0
        return beyond_round_off(residuals, lax.stop_gradient(sizes)[:, None])

    def _unwrapped(self, points: Array, values: Array) -> Float[Array, "count m"]:
        followed, smooth = jax.vmap(self._followed)(points, values)
        return jnp.where(smooth, followed, self._turned_with_inputs(points, values))

    def _followed(self, z: Array, like: Array) -> tuple[Float[Array, " m"], Bool[Array, " m"]]:
        """The deviation at the end of the ray to `z`, and which elements made no jump on the way."""

        def onward(state: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], None]:
            slope, smooth = state
            point = self.function(share * z)
            value, near = unwrapped_difference(self.target, point, self.centre, share * slope)
            return (value / share, smooth & near), None

        start = jnp.zeros_like(like), jnp.ones(like.shape, bool)
        return fold(onward, start, jnp.asarray(_WAY, z.dtype), unroll=False)[0]

    def _turned_with_inputs(self, points: Array, values: Array) -> Float[Array, "count m"]:
        """An angle that jumps, as a bearing does over its landmark, may still follow a heading."""
        if not (self.input_angles and angle_indices(self.target)):
            return values
        probe = 0.01
        axes = jnp.asarray(np.eye(points.shape[1])[list(self.input_angles)], points.dtype)
        turns = jnp.round(lax.stop_gradient(jax.vmap(self.deviation)(probe * axes)) / probe)
        turns = jnp.where(jnp.abs(turns) == 1, turns, 0)
        expected = matmul(points, matmul(axes.T, turns))
        lost = 2 * np.pi * jnp.round((expected - values) / (2 * np.pi))
        is_angle = np.isin(np.arange(values.shape[1]), angle_indices(self.target))[None, :]
        return values + jnp.where(is_angle, lost, 0)

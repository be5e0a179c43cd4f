"""What every rule shares: spaces, augmentation by noise, and the exact answer for affine functions."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._linalg import (
    Spread,
    diagonal,
    in_any_member,
    invert_lower,
    matmul,
    stored,
    with_tangent_of,
)
from ..._model.causes import Cause
from ..._model.channel import Affine, Channel
from ..._model.spaces import shifted, tangent_size
from ..._model.status import Code, unless
from ..._model.traces import leading_elements
from .local import Local


class Regression(NamedTuple):
    """`deviation(z) = offset + slope z + residual`, as well as a rule can say. None is zero."""

    offset: Float[Array, " m"] | None
    slope: Float[Array, "m n"]
    residual: Spread | None
    image: Float[Array, "m n"] | None = None  # the slope times the factor of z's covariance


class AbstractRule(eqx.Module):
    """A rule has only to say how it fits an affine function."""

    local: ClassVar[bool] = False
    """Whether it reads the mean alone, and so leaves no residual to tie sensors together."""
    random: ClassVar[bool] = False

    @abc.abstractmethod
    def regress(self, function: Local, spread: Spread, key: PRNGKeyArray | None) -> Regression:
        """Fit the function under a zero-mean Gaussian."""

    def magnification(self, n: int) -> float:
        """How many times its weights magnify the round-off in a point of `n` dimensions."""
        return 1.0

    def fault(self, point: Float[Array, " size"], spread: Spread) -> Code:
        """A failure if that round-off, in a state or a reading, outgrows the deviation about it."""
        if (factor := self.magnification(spread.size)) <= 1:
            return 0
        size = jnp.abs(point) if len(point) == spread.size else 1
        variances = spread.finite().variances()
        error = factor * float(jnp.finfo(point.dtype).eps) * size
        return unless(~jnp.any((variances > 0) & (error**2 > variances)), Cause.CROWDED)

    def linearise(
        self,
        channel: Channel,
        mean: Float[Array, " size"],
        spread: Spread,
        key: PRNGKeyArray | None,
    ) -> Affine:
        """The statistical linear regression of a channel about a mean and a covariance."""
        return self.propagate(channel, mean, spread, key)[0]

    def propagate(
        self,
        channel: Channel,
        mean: Float[Array, " size"],
        spread: Spread,
        key: PRNGKeyArray | None,
    ) -> tuple[Affine, Spread | None]:
        """The regression, and the output's covariance if the rule has it without using the slope."""
        centre = channel.noiseless(mean)
        if channel.slope is not None:
            assert channel.added is not None
            return Affine(centre, channel.slope, channel.added), None
        n, inner = tangent_size(channel.source, len(mean)), channel.inner

        def fitted(read: int) -> tuple[Regression, Spread]:
            """The fit on so many leading elements, and their covariance, each followed by the noise."""

            def output(z: Array) -> Array:
                x = shifted(channel.source, mean, _padded(z[:read], n))
                return channel.function(x, None if inner is None else z[read:])

            joint = spread.finite().rows(slice(read))
            joint = joint if inner is None else Spread.stack([joint, inner])
            angles = tuple(index for index in channel.source._angles() if index < read)
            function = Local(output, centre, channel.target, angles, n - read)
            return self.regress(function, joint, key), joint

        # A lower factor's later columns do not move the leading elements, so they need no points.
        read = n
        if channel.source._is_flat() and not self.random:
            read = leading_elements(jax.make_jaxpr(channel.noiseless)(mean).jaxpr)
        (offset, slopes, residual, image), joint = fitted(read)
        slope = _padded(slopes[:, :read], n)
        if read < n and image is not None:
            # Unless one of those elements is exact: then a derivative can tie it to later columns.
            exact = in_any_member(jnp.any(jax.lax.stop_gradient(diagonal(joint.lower())) == 0))
            whole = jax.lax.cond(exact, lambda: fitted(n)[0].slope[:, :n], lambda: slope)
            slope = with_tangent_of(whole, slope)
        noise = channel.added if inner is None else inner.mapped(slopes[:, read:]) + channel.added
        assert noise is not None
        value = centre if offset is None else shifted(channel.target, centre, offset)
        output = None
        if image is not None and spread.unbounded is None:
            output = Spread.of_columns(image) + residual + channel.added
        return Affine(value, stored(slope), noise + residual), output


def _padded(x: Float[Array, "*rows read"], n: int) -> Float[Array, "*rows n"]:
    widths = [(0, 0, 0)] * (x.ndim - 1) + [(0, n - x.shape[-1], 0)]
    return x if x.shape[-1] == n else jax.lax.pad(x, np.zeros((), x.dtype), widths)


def unwhitened(slope: Float[Array, "m n"], L: Float[Array, "n n"]) -> Float[Array, "m n"]:
    """A slope along the columns of `L`, as a slope along the axes."""
    return matmul(slope, invert_lower(L))

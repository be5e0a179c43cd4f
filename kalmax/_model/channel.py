"""Dynamics and sensors at one row: noisy functions of the state, and their affine approximations."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg import Spread, matmul
from .arrays import as_numbers, noting
from .beliefs import AbstractBelief
from .causes import Cause
from .noise import Noise
from .shields import HARMLESS, at_row
from .spaces import AbstractSpace, Product, tangent_size
from .status import Code, first_of, poisoned, unless
from .traces import output_size
from .trees import replaced
from .values import Step, covariance_at, matrix_at, vector_at


class Affine(NamedTuple):
    """`y = value + slope (x - about) + noise`: where rules, forms and dynamics meet.

    Sums and differences are those of the spaces of `y` and `x`.
    """

    value: Float[Array, " size"]
    slope: Float[Array, "m n"]
    noise: Spread


class Channel(NamedTuple):
    """`y = function(x, w) + v`, for independent noises with zero mean."""

    function: Callable[[Array, Array | None], Array]
    inner: Spread | None  # the covariance of w
    added: Spread | None  # the covariance of v
    size: int  # of y
    source: AbstractSpace
    target: AbstractSpace
    slope: Float[Array, "m n"] | None = None  # if the function is known to be affine
    noise: Noise | None = None  # the distribution behind `inner` or `added`
    code: Code = 0

    def noiseless(self, x: Float[Array, " size"]) -> Float[Array, " size_y"]:
        """`y` with both noises at their means."""
        return self.function(x, None if self.inner is None else jnp.zeros(self.inner.size, x.dtype))

    def draw(self, key: PRNGKeyArray, x: Float[Array, " size"]) -> Float[Array, " size_y"]:
        assert self.noise is not None
        noise, mean = self.noise.draw(key), self.noise.mean
        noise = noise if mean is None else noise - mean
        if self.inner is None:
            return self.target.add(self.function(x, None), noise)
        zero = jnp.zeros(tangent_size(self.target, self.size), x.dtype)
        return self.target.add(self.function(x, noise), zero)


Linearise = Callable[[Channel, Array, Spread], Affine]
"""A rule: it approximates a channel about a mean and a covariance."""


def stacked(channels: Sequence[Channel], dtype: Any) -> Channel:
    """Several channels of one state, as one."""
    if len(channels) == 1:
        return channels[0]
    inners = [channel.inner for channel in channels if channel.inner is not None]
    slopes = [channel.slope for channel in channels if channel.slope is not None]
    ends = np.cumsum([0 if channel.inner is None else channel.inner.size for channel in channels])

    def function(x: Array, w: Array | None) -> Array:
        parts = [None] * len(channels) if w is None else jnp.split(w, ends[:-1])
        pairs = zip(channels, parts, strict=True)
        return jnp.concatenate([c.function(x, None if c.inner is None else v) for c, v in pairs])

    def added(channel: Channel) -> Spread:
        return channel.added or Spread.of(
            jnp.zeros(tangent_size(channel.target, channel.size), dtype)
        )

    return Channel(
        function,
        Spread.stack(inners) if inners else None,
        Spread.stack([added(channel) for channel in channels]),
        sum(channel.size for channel in channels),
        channels[0].source,
        Product(*((channel.target, channel.size) for channel in channels)),
        jnp.concatenate(slopes) if len(slopes) == len(channels) else None,
        code=first_of(*(channel.code for channel in channels)),
    )


class Site(NamedTuple):
    """Where dynamics or a sensor are evaluated."""

    name: str  # for error messages
    step: Step
    state: Float[Array, " size"]  # the mean or the point that is being moved or read
    source: AbstractSpace
    target: AbstractSpace
    size: int | None = None  # of the output, if that is known
    present: Bool[Array, " m"] | None = None  # the elements of a reading that will be used

    def blanked(self, value: Array, by_row: bool = True, fill: float = 0) -> Array:
        """`value` without the NaN that only missing elements read, which would spoil gradients."""
        if self.present is None or not eqx.is_inexact_array(value):
            return value
        if by_row and value.shape[:1] == self.present.shape:
            unread = ~self.present.reshape(-1, *[1] * (value.ndim - 1))
        else:
            unread = ~jnp.any(self.present)
        return jnp.where(unread & jnp.isnan(value), fill, value)


class AbstractPart(eqx.Module):
    """What dynamics and sensors share: a noise, and how it enters."""

    noise: Any
    noise_gain: Any

    linear: ClassVar[bool] = False
    """Whether the part is affine in the state, with additive noise."""
    _bad_noise: ClassVar[Cause]

    _as_noise: ClassVar[Any] = staticmethod(Noise.of)

    @abc.abstractmethod
    def _channel(self, site: Site) -> Channel:
        """The part at one row."""

    def _prepared(self, dtype: Any, dt: Float[Array, ""] | None) -> tuple[Self, Code]:
        """The part with constant work done and checked ahead of the loop; `dt` is a usual step."""
        if not eqx.is_array_like(self.noise) and not isinstance(self.noise, AbstractBelief):
            return self, 0
        value = (
            self.noise if isinstance(self.noise, AbstractBelief) else jnp.asarray(self.noise, dtype)
        )
        noise, valid = self._as_noise(value, dtype, in_loop=False)
        return replaced(self, noise=noise), unless(valid, self._bad_noise)

    def _noise_at(self, site: Site, size: int | None) -> tuple[Noise, Code]:
        """The noise as it enters; `size` is None where it is an argument of the function."""
        dtype, name = site.state.dtype, f"The noise of {site.name}"
        gain = None
        if self.noise_gain is not None:
            gain_name = f"The noise_gain of {site.name}"
            gain = matrix_at(self.noise_gain, site.step, dtype, gain_name, (size, None))
            gain = site.blanked(gain, by_row=size is not None)
        noise, code = self.noise, 0
        if not isinstance(noise, Noise):
            if not isinstance(noise, AbstractBelief):
                noise, own = covariance_at(noise, site.step, dtype, name), site
                if gain is not None and size is not None and site.present is not None:
                    own = site._replace(
                        present=jnp.any((gain != 0) & site.present[:, None], axis=0)
                    )
                noise = own.blanked(own.blanked(noise, size is not None).T, size is not None)
            noise, valid = self._as_noise(noise, dtype)
            code = unless(valid, self._bad_noise)
            noise = poisoned(noise, code)
        size = size if gain is None else gain.shape[1]
        if noise.source_size is None:
            if size is None:
                raise ValueError(f"{name} is not additive, so it needs a vector or matrix, which "
                                 "fixes its size; got a scalar.")  # fmt: skip
            assert noise.cov is not None
            noise = jax.tree.map(lambda x: jnp.broadcast_to(x, (size,)), noise)
        elif size not in (None, noise.source_size):
            why = "" if gain is None else ", one for each column of noise_gain"
            raise ValueError(f"{name} must have size {size}{why}; got {noise.source_size}.")
        return replaced(noise, gain=gain), code

    def _linear_channel(
        self, site: Site, symbol: str, M: Any, control: Any, offset: Any
    ) -> Channel:
        """The channel of `M x + control u + offset`."""
        name = f"{symbol} of {site.name}"
        M = matrix_at(M, site.step, site.state.dtype, name, (None, len(site.state)))
        _check_output(site, len(M), f"{name} has {len(M)} rows")
        M, shift = site.blanked(M), known_shift(site, control, offset, len(M))

        def function(x: Array, _: Array | None) -> Array:
            return matmul(M, x) if shift is None else matmul(M, x) + shift

        flat = site.source._is_flat() and site.target._is_flat()
        return self._additive_channel(site, function, len(M), M if flat else None)

    def _function_channel(self, site: Site, symbol: str, f: Any, additive: bool) -> Channel:
        """The channel of the user's `f(x, step)` or `f(x, w, step)`."""
        dtype, name = site.state.dtype, f"{symbol} of {site.name}"
        step = site.step
        noise, code = (None, 0) if additive else self._noise_at(site, None)

        def function(x: Array, w: Array | None) -> Array:
            def evaluate(f: Any, step: Step) -> Array:
                if noise is None:
                    return output_of(f(x, step), dtype, name)
                assert w is not None
                return output_of(
                    f(x, w if noise.mean is None else w + noise.mean, step), dtype, name
                )

            if site.present is None:
                return evaluate(f, step)
            y = at_row(evaluate, f, step)
            return site.blanked(y, fill=HARMLESS)

        inner = None if noise is None else noise.spread()
        w = None if inner is None else jnp.zeros(inner.size, dtype)
        inputs = "None, without inputs=" if step.u is None else jax.tree.map(jnp.shape, step.u)
        with noting(
            f"{name} was given a state of {len(site.state)} elements, and a kalmax.Step(t, dt, u, k) "
            f"whose u is {'' if step.u is None else 'shaped '}{inputs}."
        ):
            size = output_size(function, name, site.state, w)
        _check_output(site, size, f"{name} returns {size} elements")
        if additive:
            return self._additive_channel(site, function, size, None)
        return Channel(function, inner, None, size, site.source, site.target, None, noise, code)

    def _additive_channel(
        self, site: Site, function: Callable[..., Array], size: int, slope: Array | None
    ) -> Channel:
        noise, code = self._noise_at(site, tangent_size(site.target, size))
        mean = noise.mean

        def biased(x: Array, _: Array | None) -> Array:
            y = function(x, None)
            return y if mean is None else site.target.add(y, mean)

        spaces = site.source, site.target
        return Channel(biased, None, noise.spread(), size, *spaces, slope, noise, code)


def known_shift(site: Site, control: Any, offset: Any, size: int) -> Float[Array, " n"] | None:
    """`control u + offset`; None if there is neither."""
    dtype, shift = site.state.dtype, None
    if offset is not None:
        shift = site.blanked(
            vector_at(offset, site.step, dtype, f"The offset of {site.name}", size)
        )
    if control is None:
        return shift
    u = site.step.u
    if not eqx.is_array(u) or u.ndim > 1:
        given = "none" if u is None else f"rows like {jax.tree.map(jnp.shape, u)}"
        raise ValueError(
            f"{site.name} has a control matrix, so inputs must be an array with one vector for "
            f"each row (step.u, in predict and update); got {given}."
        )
    u = jnp.asarray(u, dtype).reshape(-1)
    name = f"The control of {site.name}, for inputs of size {len(u)},"
    control = site.blanked(matrix_at(control, site.step, dtype, name, (size, len(u))))
    if site.present is not None:
        # A NaN input spoils only the elements that are present and have a gain on it.
        absent = ~jnp.isfinite(u)
        read = (control != 0) & (site.present[:, None] if size == len(site.present) else True)
        u = jnp.where(absent & ~read.any(axis=0), 0, u)
    pushed = matmul(control, u)
    return pushed if shift is None else pushed + shift


def output_of(value: Any, dtype: Any, name: str) -> Float[Array, " n"]:
    """What a user's function returned, as a vector in the state's precision."""
    array = as_numbers(value, f"The result of {name}")
    if array.ndim > 1:
        raise ValueError(f"{name} must return a vector; it returned shape {array.shape}.")
    return jax.lax.convert_element_type(array, dtype).reshape(-1)


def _check_output(site: Site, size: int, fact: str) -> None:
    if site.size not in (None, size):
        if site.name == "the dynamics":
            raise ValueError(f"{fact}, but the state has {site.size}.")
        raise ValueError(
            f"{fact}, but each row of its ys has {site.size}. Is ys transposed, or a batch?"
        )
    site.target._check_size(size, f"The output of {site.name}")

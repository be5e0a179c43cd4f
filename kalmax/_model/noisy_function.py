"""Dynamics and sensors at one row: noisy functions of the state, and their affine approximations."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arrays import as_numbers
from .._failures.status import Code, first_failure
from .._linalg import LazyCovariance
from .._spaces.spaces import AbstractSpace, Product, tangent_size
from .laws.base import AbstractLaw


class Linearization(NamedTuple):
    """`y = value + slope (x - about) + noise`: where rules, forms and dynamics meet.

    Sums and differences are those of the spaces of `y` and `x`.
    """

    value: Float[Array, " size"]
    slope: Float[Array, "m n"]
    noise: LazyCovariance


class NoisyFunction(NamedTuple):
    """`y = apply(x, w) + v`, for independent noises with zero mean."""

    apply: Callable[[Array, Array | None], Array]
    inner: LazyCovariance | None  # the covariance of w
    added: LazyCovariance | None  # the covariance of v
    size: int  # of y
    source: AbstractSpace
    target: AbstractSpace
    slope: Float[Array, "m n"] | None = None  # if the function is known to be affine
    law: AbstractLaw | None = None  # behind `inner` or `added`
    code: Code = 0

    @property
    def tangent_size(self) -> int:
        """The size of a difference between two values of `y`, and so of `v`."""
        return tangent_size(self.target, self.size)

    def noiseless(self, x: Float[Array, " size"]) -> Float[Array, " size_y"]:
        """`y` with both noises at their means."""
        return self.apply(x, None if self.inner is None else jnp.zeros(self.inner.size, x.dtype))

    def draw(self, key: PRNGKeyArray, x: Float[Array, " size"]) -> Float[Array, " size_y"]:
        assert self.law is not None
        noise = self.law.draw(key)
        if self.inner is None:
            return self.target.add(self.apply(x, None), noise)
        return self.target.add(self.apply(x, noise), jnp.zeros(self.tangent_size, x.dtype))


Linearize = Callable[[NoisyFunction, Array, LazyCovariance], Linearization]
"""A rule: it approximates a noisy function about a mean and a covariance."""


def stacked(functions: Sequence[NoisyFunction], dtype: Any) -> NoisyFunction:
    """Several noisy functions of one state, as one."""
    if len(functions) == 1:
        return functions[0]
    inners = [noisy.inner for noisy in functions if noisy.inner is not None]
    slopes = [noisy.slope for noisy in functions if noisy.slope is not None]
    ends = np.cumsum([0 if noisy.inner is None else noisy.inner.size for noisy in functions])

    def function(x: Array, w: Array | None) -> Array:
        parts = [None] * len(functions) if w is None else jnp.split(w, ends[:-1])
        pairs = zip(functions, parts, strict=True)
        return jnp.concatenate([f.apply(x, None if f.inner is None else v) for f, v in pairs])

    def added(noisy: NoisyFunction) -> LazyCovariance:
        return noisy.added or LazyCovariance.of(jnp.zeros(noisy.tangent_size, dtype))

    return NoisyFunction(
        function,
        LazyCovariance.stack(inners) if inners else None,
        LazyCovariance.stack([added(noisy) for noisy in functions]),
        sum(noisy.size for noisy in functions),
        functions[0].source,
        Product(*((noisy.target, noisy.size) for noisy in functions)),
        jnp.concatenate(slopes) if len(slopes) == len(functions) else None,
        code=first_failure(*(noisy.code for noisy in functions)),
    )


def output_of(value: Any, dtype: Any, name: str) -> Float[Array, " n"]:
    """What a user's function returned, as a vector in the state's precision."""
    array = as_numbers(value, f"The result of {name}")
    if array.ndim > 1:
        raise ValueError(f"{name} must return a vector; it returned shape {array.shape}.")
    return jax.lax.convert_element_type(array, dtype).reshape(-1)

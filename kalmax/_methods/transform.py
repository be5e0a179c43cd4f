"""A rule on its own: the moments of any function of a Gaussian."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import Spread, all_finite, is_covariance, matmul, symmetrise
from .._model.arrays import as_key, check_type
from .._model.beliefs import AbstractBelief, space_of
from .._model.causes import Cause
from .._model.channel import Channel, output_of
from .._model.compiled import compiled
from .._model.markers import resolve
from .._model.spaces import AbstractSpace, as_space, normalised, tangent_size
from .._model.status import AbstractResult, Status, checked, first_of, unless
from .._model.traces import output_size
from .._model.values import as_function
from .gaussian import AbstractGaussianMethod
from .presets import EKF


class Moments(AbstractResult):
    """The moments of `y = f(x)`, and its statistical linear regression `slope x + offset + residual`.

    Attributes:
        mean: The mean of `y`.
        cov: The covariance of `y`.
        cross_cov: The covariance of `x` with `y`.
        slope: The regression's matrix. It is zero along directions in which `x` does not vary,
            unless the rule takes derivatives.
        offset: The regression's constant; None where a space is not made of vectors and angles.
        residual_cov: The covariance of what the regression leaves out.
    """

    mean: Float[Array, " size"]
    cov: Float[Array, "m m"]
    cross_cov: Float[Array, "n m"]
    slope: Float[Array, "m n"]
    offset: Float[Array, " m"] | None
    residual_cov: Float[Array, "m m"]


def transform(
    f: Callable[[Array], Any],
    belief: AbstractBelief,
    method: AbstractGaussianMethod | None = None,
    *,
    space: AbstractSpace | None = None,
    output_space: AbstractSpace | None = None,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Moments:
    """Pass a belief through `f(x)` by the rule of a Gaussian method, `EKF()` by default.

    Args:
        space: The space of `x`.
        output_space: The space of `f(x)`.
        key: For `MCKF`.
    """
    method = EKF() if method is None else method
    check_type(method, AbstractGaussianMethod, "method", "a Gaussian method such as UKF()")
    check_type(belief, AbstractBelief, "belief", "a Gaussian or a Mixture")
    if method._random and key is None:
        raise ValueError(f"{type(method).__name__} is random, so it needs key=jax.random.key(...).")
    source, target = space_of(belief, space), as_space(output_space, "output_space")
    arguments = as_function(f, "f", "x"), belief._fitted(source, "belief"), method, source, target
    moments = _transform(*arguments, None if key is None else as_key(key))
    return checked(moments, moments.status, throw)


@compiled
def _transform(
    f: Any, belief: Any, method: Any, source: AbstractSpace, target: AbstractSpace, key: Any
) -> Moments:
    f, belief = resolve((f, belief))
    x, spread = belief.mean, belief._spread()

    def function(x: Array, _: Array | None) -> Array:
        return output_of(f(x), x.dtype, "f")

    size = output_size(function, "f", x, None)
    target._check_size(size, "The result of f")
    silence = Spread.of(jnp.zeros(tangent_size(target, size), x.dtype))
    channel = Channel(function, None, silence, size, source, target)
    value, slope, residual = method._rule.linearise(channel, x, spread, key)
    cov = symmetrise((spread.mapped(slope) + residual).cov())
    code = first_of(
        unless(belief._is_valid() & all_finite(spread.limit_variances()), Cause.PRIOR),
        unless(all_finite(value, cov), Cause.NOT_FINITE),
        method._rule.fault(x, spread),
        0 if residual.negative is None else unless(is_covariance(cov), Cause.INDEFINITE),
    )
    offset = value - matmul(slope, x) if source._is_flat() and target._is_flat() else None
    mean, cross_cov = normalised(target, value), spread.times(slope.T)
    return Moments(
        Status._of(code), mean, cov, cross_cov, slope, offset, symmetrise(residual.cov())
    )

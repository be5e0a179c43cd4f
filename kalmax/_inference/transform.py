"""A rule on its own: the moments of any function of a Gaussian."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arrays import as_key, check_type
from .._distributions.belief import AbstractBelief, in_space, is_valid, lazy_cov, space_of
from .._engine.compiled import compiled
from .._failures.causes import Cause
from .._failures.status import (
    AbstractResult,
    fail_unless,
    first_failure,
    raise_if_failed,
    status_of,
)
from .._jax.traces import output_size
from .._kalman.filters import EKF
from .._kalman.method import AbstractGaussianMethod, kalman_of
from .._linalg import LazyCovariance, all_finite, is_covariance, matmul, symmetrise
from .._markers.markers import resolve
from .._model.noisy_function import NoisyFunction, output_of
from .._model.values import as_function
from .._spaces.spaces import (
    AbstractSpace,
    as_space,
    check_point_size,
    is_flat,
    normalised,
    tangent_size,
)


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
    """Pass a belief through a function, by the rule of a Gaussian method.

    With `UKF()` this is the unscented transform.

    Args:
        f: `f(x)` gives a vector or a scalar.
        belief: The distribution of `x`. Only its mean and covariance count.
        method: The method whose rule to use; by default `EKF()`.
        space: The space of `x`.
        output_space: The space of `f(x)`.
        key: For `MCKF`.
        throw: As in `filter`.

    Returns:
        The moments of `f(x)`, and its statistical linear regression on `x`.

    Examples:
        >>> import kalmax as kx
        >>> moments = kx.transform(lambda x: x**2, kx.Gaussian(1, 4), kx.UKF())
        >>> print(moments.mean.round(2), moments.cov.round(2), moments.slope.round(2))
        [5.] [[48.]] [[2.]]

    References:
        Särkkä (2013). Bayesian Filtering and Smoothing. Cambridge University Press.
    """
    method = EKF() if method is None else method
    check_type(method, AbstractGaussianMethod, "method", "a Gaussian method such as UKF()")
    check_type(belief, AbstractBelief, "belief", "a Gaussian or a Mixture")
    if kalman_of(method).random and key is None:
        raise ValueError(f"{type(method).__name__} is random, so it needs key=jax.random.key(...).")
    source, target = space_of(belief, space), as_space(output_space, "output_space")
    arguments = as_function(f, "f", "x"), in_space(belief, source, "belief"), method, source, target
    moments = _transform(*arguments, None if key is None else as_key(key))
    return raise_if_failed(moments, moments.status, throw)


@compiled
def _transform(
    f: Any,
    belief: AbstractBelief,
    method: AbstractGaussianMethod,
    source: AbstractSpace,
    target: AbstractSpace,
    key: Any,
) -> Moments:
    (f, belief), rule = resolve((f, belief)), kalman_of(method).rule
    x, P = belief.mean, lazy_cov(belief)

    def function(x: Array, _: Array | None) -> Array:
        return output_of(f(x), x.dtype, "f")

    size = output_size(function, "f", x, None)
    check_point_size(target, size, "The result of f")
    no_noise = LazyCovariance.of(jnp.zeros(tangent_size(target, size), x.dtype))
    noisy = NoisyFunction(function, None, no_noise, size, source, target)
    value, slope, residual = rule.keyed(key).linearize(noisy, x, P)
    cov = symmetrise((P.mapped(slope) + residual).matrix())
    code = first_failure(
        fail_unless(is_valid(belief) & all_finite(P.limit_variances()), Cause.PRIOR),
        fail_unless(all_finite(value, cov), Cause.NOT_FINITE),
        rule.fault(x, P),
        0 if residual.negative is None else fail_unless(is_covariance(cov), Cause.INDEFINITE),
    )
    offset = value - matmul(slope, x) if is_flat(source) and is_flat(target) else None
    mean, residual_cov = normalised(target, value), symmetrise(residual.matrix())
    return Moments(status_of(code), mean, cov, P.times(slope.T), slope, offset, residual_cov)

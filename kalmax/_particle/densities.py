"""The exact densities by which particles are weighed: of a reading, and of a transition."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float
from scipy.special import chdtri

from .._distributions.density import MixtureDensity
from .._distributions.gamma import log_student_t
from .._distributions.mixture import as_mixture
from .._distributions.weighted import differences_in
from .._engine.row import RowModel
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless
from .._jax.trees import run_if, take, tree_full
from .._kalman.nominal import moved_from
from .._model.dynamics import is_one_function
from .._model.mixture_noise import laws_within
from .._model.noise import Noise
from .._model.noisy_function import output_of
from .._model.sensors import Reading
from .._model.values import Step
from .._spaces.spaces import AbstractSpace, Euclidean, is_flat

# A particle does not explain a reading that it makes rarer than this.
_UNEXPLAINED = 1e-6

Likelihoods = tuple[Float[Array, " count"], Bool[Array, ""], Code]
"""Each particle's log-likelihood, whether none of them explains the reading, and any fault."""


def noise_likelihoods(reading: Reading, predicted: Array, used: Array) -> Likelihoods:
    """By the density of the sensor's own noise, about each particle's predicted reading."""
    noise, space = reading.function.noise, reading.function.target
    assert noise is not None
    whole = reading.present is None and reading.sensor.gate is None
    density = _noise_density(noise, space, None if whole else used)
    residuals = jnp.where(used[None, :], jax.vmap(reading.residual)(predicted), 0)
    code = fail_unless(~jnp.isnan(density.components.log_peak).any(), Cause.SINGULAR)
    if noise.dof is not None:  # Such tails explain any reading.
        distances = jax.vmap(density.distances)(residuals)[:, 0]
        logs = log_student_t(distances, jnp.sum(used, dtype=noise.dof.dtype), noise.dof)
        return density.components.log_peak[0] + logs, jnp.zeros((), bool), code
    far = jnp.min(jax.vmap(density.distances)(residuals)) > float(chdtri(len(used), _UNEXPLAINED))
    return jax.vmap(density.log)(residuals), far, code


def user_likelihoods(f: Any, reading: Reading, xs: Array, used: Array, step: Step) -> Likelihoods:
    """By a user's `log_likelihood`, at each of the states `xs`."""
    y = jnp.where(used, reading.y, jnp.nan) if is_flat(reading.function.target) else reading.y
    each = jax.vmap(lambda x: _one_number(f(y, x, step), x.dtype, "log_likelihood"))
    logs = run_if(used.any(), lambda: each(xs), lambda shape: tree_full(shape, 0))
    # The density has no known scale, so the test is whether all but the best are that much worse.
    far = jnp.sum(logs > jnp.max(logs) + math.log(_UNEXPLAINED)) < min(2, len(logs))
    return logs, far, fail_unless(jnp.all(logs < jnp.inf), Cause.SENSOR)


def _noise_density(noise: Noise, space: AbstractSpace, keep: Array | None) -> MixtureDensity:
    """The density of an additive noise about its own mean, over the elements kept.

    For Student's t it is that of the Gaussian with its scale.
    """
    if noise.law is None:
        cov = noise.scale()
        logs, means = jnp.zeros(1, cov.dtype), jnp.zeros((1, cov.size), cov.dtype)
        covs = take(cov, None)
    else:
        law = as_mixture(noise.law, Euclidean())
        logs, means = law.log_weights, jax.vmap(lambda m: noise.gained(m - law.mean))(law.means)
        covs = jax.vmap(lambda one: Noise(law=one, gain=noise.gain).covariance())(law.components)
    if keep is not None:
        # Each element left out becomes a standard normal at zero, whose height is taken back.
        logs = logs + jnp.sum(~keep, dtype=logs.dtype) * math.log(2 * math.pi) / 2
        means = jnp.where(keep[None, :], means, 0)
        covs = jax.vmap(lambda cov: cov.masked(keep))(covs)
    return MixtureDensity.of(differences_in(space), logs, means, covs)


def transition_density(row: RowModel, before: Array) -> Callable[[Array], Array] | None:
    """The log density of a state given each of the states `before` it; NaN where the noise is singular.

    It is the filter's `sampler_log_density`, if that was given. Otherwise it is None for a `sampler`,
    or if the dynamics have no density in closed form.
    """
    method, dynamics, space = row.algorithm.method, row.model.dynamics, row.space

    def given(after: Array, x: Array) -> Array:
        value = method.sampler_log_density(after, x, row.step)
        return _one_number(value, after.dtype, "sampler_log_density")

    if method.sampler_log_density is not None:
        return lambda after: jax.vmap(given, (None, 0))(after, before)
    if method.sampler is not None:
        return None
    if is_one_function(dynamics):
        function = row.dynamics(before[0])
        if function.inner is not None or function.noise is None:
            return None
        centres, noise = jax.vmap(function.noiseless)(before), function.noise
    elif dynamics.linear and is_flat(space) and not laws_within(dynamics):
        centres, _, Q, _ = jax.vmap(lambda x: moved_from(dynamics, x, row.step, space))(before)
        noise = Noise(Q[0])
    else:
        return None
    density = _noise_density(noise, space, None)
    return lambda after: jax.vmap(lambda x: density.log(space.subtract(after, x)))(centres)


def _one_number(value: Any, dtype: Any, name: str) -> Float[Array, ""]:
    """What a user's log density returned."""
    number = output_of(value, dtype, name)
    if len(number) != 1:
        raise ValueError(f"{name} must return one number; it returned {len(number)}. Sum them.")
    return number[0]

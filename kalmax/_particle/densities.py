"""The exact densities by which particles are weighed: of a reading, and of a transition."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.spaces import AbstractSpace, Euclidean, is_flat, tangent_size
from .._distributions.density import MixtureDensity
from .._distributions.mixture import as_mixture
from .._distributions.weighted import differences_in
from .._jax.trees import take
from .._kalman.nominal import first_order
from .._linalg import LazyCovariance
from .._model.dynamics import dynamics_function, is_one_function, linearized_transition
from .._model.mixture_noise import laws_within
from .._model.model import Model, state_space
from .._model.noise import Noise
from .._model.noisy_function import output_of
from .._model.values import Step


def noise_density(
    noise: Noise, space: AbstractSpace, keep: Bool[Array, " m"] | None
) -> MixtureDensity:
    """The density of an additive noise about its own mean, over the elements kept."""
    if noise.law is None:
        covs = take(noise.covariance(), None)
        logs, means = (
            jnp.zeros(1, covs.dtype),
            jnp.zeros((1, noise.covariance().size), covs.dtype),
        )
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


def transition_density(
    model: Model, before: Float[Array, "count size"], step: Step
) -> Callable[[Float[Array, " size"]], Float[Array, " count"]] | None:
    """The log density of a state given each of these before it; NaN where the noise is singular.

    None if the dynamics have no density in closed form.
    """
    dynamics, space = model.dynamics, state_space(model)
    if is_one_function(dynamics):
        function = dynamics_function(dynamics, step, before[0], space)
        if function.inner is not None or function.noise is None:
            return None
        centres, noise = jax.vmap(function.noiseless)(before), function.noise
    elif dynamics.linear and is_flat(space) and not laws_within(dynamics):
        exact = LazyCovariance.of(jnp.zeros(tangent_size(space, before.shape[1]), before.dtype))
        moves = jax.vmap(
            lambda x: linearized_transition(dynamics, first_order, x, exact, step, space)[0]
        )(before)
        centres, noise = moves.value, Noise(take(moves.noise, 0).matrix())
    else:
        return None
    density = noise_density(noise, space, None)
    return lambda after: jax.vmap(lambda x: density.log(space.subtract(after, x)))(centres)


def one_number(value: Any, dtype: Any, name: str) -> Float[Array, ""]:
    """What a user's log density returned."""
    number = output_of(value, dtype, name)
    if len(number) != 1:
        raise ValueError(f"{name} must return one number; it returned {len(number)}. Sum them.")
    return number[0]

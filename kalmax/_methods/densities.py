"""The exact densities by which particles are weighed: of a reading, and of a transition."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg import Spread
from .._model.dynamics import dynamics_site
from .._model.mixture import as_mixture
from .._model.model import Model
from .._model.noise import Noise
from .._model.spaces import AbstractSpace, Euclidean, tangent_size
from .._model.summaries import Density
from .._model.trees import take
from .._model.values import Step
from .._model.weighted import differences_in
from .bank import laws_within
from .rules.taylor import FirstOrder


def noise_density(noise: Noise, space: AbstractSpace, keep: Bool[Array, " m"] | None) -> Density:
    """The density of an additive noise about its own mean, over the elements kept."""
    if noise.law is None:
        spreads = take(noise.spread(), None)
        logs, means = (
            jnp.zeros(1, spreads.dtype),
            jnp.zeros((1, noise.spread().size), spreads.dtype),
        )
    else:
        law = as_mixture(noise.law, Euclidean())
        logs, means = law.log_weights, jax.vmap(lambda m: noise._gained(m - law.mean))(law.means)
        spreads = jax.vmap(lambda one: Noise(law=one, gain=noise.gain).spread())(law.components)
    if keep is not None:
        # Each element left out becomes a standard normal at zero, whose height is taken back.
        logs = logs + jnp.sum(~keep, dtype=logs.dtype) * math.log(2 * math.pi) / 2
        means = jnp.where(keep[None, :], means, 0)
        spreads = jax.vmap(lambda spread: spread.masked(keep))(spreads)
    return Density.of(differences_in(space), logs, means, spreads)


def transition_density(
    model: Model, before: Float[Array, "count size"], step: Step
) -> Callable[[Float[Array, " size"]], Float[Array, " count"]] | None:
    """The log density of a state given each of these before it; NaN where the noise is singular.

    None if the dynamics have no density in closed form.
    """
    dynamics, space = model.dynamics, model._space
    if dynamics._one_channel:
        channel = dynamics._channel(dynamics_site(step, before[0], space))
        if channel.inner is not None or channel.noise is None:
            return None
        centres, noise = jax.vmap(channel.noiseless)(before), channel.noise
    elif dynamics.linear and space._is_flat() and not laws_within(dynamics):
        linearise = functools.partial(FirstOrder().linearise, key=None)
        exact = Spread.of(jnp.zeros(tangent_size(space, before.shape[1]), before.dtype))
        moves = jax.vmap(lambda x: dynamics._transition(linearise, x, exact, step, space)[0])(
            before
        )
        centres, noise = moves.value, Noise(take(moves.noise, 0).cov())
    else:
        return None
    density = noise_density(noise, space, None)
    return lambda after: jax.vmap(lambda x: density.log(space.subtract(after, x)))(centres)

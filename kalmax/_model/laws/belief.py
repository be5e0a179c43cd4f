"""Noise that is given as a belief: a `Mixture`, or a `Gaussian` or `Particles` with its own mean.

Gaussian methods take it by its moments. A bank of them, and particles, branch on a mixture's components.
"""

import math
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..._distributions.belief import AbstractBelief, draw_from, lazy_cov
from ..._distributions.density import MixtureDensity
from ..._distributions.mixture import Mixture, as_mixture
from ..._distributions.weighted import differences_in
from ..._jax.trees import Tree, replaced, take
from ..._linalg import LazyCovariance, matmul
from ..._spaces.spaces import AbstractSpace, Euclidean
from .base import AbstractLaw


class BeliefLaw(AbstractLaw):
    """`gain w`, where `w` follows `belief`."""

    belief: AbstractBelief
    gain: Float[Array, "n q"] | None = None

    @property
    def source_size(self) -> int:
        return self.belief.mean.shape[0]

    def entering(self, size: int, gain: Float[Array, "n q"] | None) -> Self:
        return replaced(self, gain=gain)

    @property
    def mean(self) -> Float[Array, " n"]:
        return self._gained(self.belief.mean)

    def covariance(self) -> LazyCovariance:
        source = lazy_cov(self.belief)
        return source if self.gain is None else source.mapped(self.gain)

    def draw(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        return self._gained(draw_from(self.belief, key, Euclidean())) - self.mean

    def log_density(
        self, residual: Float[Array, " n"], keep: Bool[Array, " n"] | None, space: AbstractSpace
    ) -> Float[Array, ""]:
        return self._density(keep, space).log(residual)

    def distance(
        self, residual: Float[Array, " n"], keep: Bool[Array, " n"] | None, space: AbstractSpace
    ) -> Float[Array, ""]:
        """From the nearest component."""
        return jnp.min(self._density(keep, space).distances(residual))

    def _density(self, keep: Bool[Array, " n"] | None, space: AbstractSpace) -> MixtureDensity:
        whole = as_mixture(self.belief, Euclidean())
        logs = whole.log_weights
        means = jax.vmap(lambda mean: self._gained(mean - whole.mean))(whole.means)
        covs = jax.vmap(lambda one: BeliefLaw(one, self.gain).covariance())(whole.components)
        if keep is not None:
            # Each element left out becomes a standard normal at zero, whose height is taken back.
            logs = logs + jnp.sum(~keep, dtype=logs.dtype) * math.log(2 * math.pi) / 2
            means = jnp.where(keep[None, :], means, 0)
            covs = jax.vmap(lambda cov: cov.masked(keep))(covs)
        return MixtureDensity.of(differences_in(space), logs, means, covs)

    def _gained(self, w: Float[Array, " q"]) -> Float[Array, " n"]:
        return w if self.gain is None else matmul(self.gain, w)


def belief_of(noise: Any) -> AbstractBelief | None:
    """The belief that a noise was given as, if it was; before or after its part is prepared."""
    noise = noise.belief if isinstance(noise, BeliefLaw) else noise
    return noise if isinstance(noise, AbstractBelief) else None


def mixture_of(noise: Any) -> Mixture | None:
    belief = belief_of(noise)
    return belief if isinstance(belief, Mixture) else None


def beliefs_within(part: Any) -> list[AbstractBelief]:
    """Every belief that serves as a noise in a part, or in the parts that it wraps."""
    nodes = jax.tree.leaves(part, is_leaf=lambda node: isinstance(node, AbstractBelief))
    return [node for node in nodes if isinstance(node, AbstractBelief)]


def with_branch(part: Tree, index: Int[Array, ""]) -> Tree:
    """A prepared part with one component of its mixture noise in place of the whole."""
    law = part.noise  # pyright: ignore
    return replaced(part, noise=replaced(law, belief=take(law.belief.components, index)))

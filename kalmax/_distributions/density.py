"""The density of a weighted sum of Gaussians, and the summaries that have to be searched for."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from .._linalg import (
    LazyCovariance,
    diagonal,
    gram,
    invert_lower,
    matmul,
    safe_divide,
    safe_sqrt,
    total,
)
from .._spaces.spaces import AbstractSpace, tangent_size
from .weighted import normalise, weighted_sum

_STARTS = 256
_CLIMBS = 50
_HALVINGS = 100


class GaussianDensity(NamedTuple):
    """A zero-mean Gaussian, ready to give densities. They are NaN if it is singular."""

    whitener: Float[Array, "..."]  # a matrix, or its diagonal
    log_peak: Float[Array, ""]

    @staticmethod
    def of(cov: LazyCovariance) -> "GaussianDensity":
        if cov.is_diagonal:
            W = scales = safe_divide(jnp.ones((), cov.dtype), safe_sqrt(cov.variances()))
        else:
            W = invert_lower(cov.lower())
            scales = diagonal(W)
        log_peak = total(jnp.log(jnp.where(scales > 0, scales, 1)) - math.log(2 * math.pi) / 2)
        return GaussianDensity(W, jnp.where(jnp.all(scales > 0), log_peak, jnp.nan))

    def whiten(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return self.whitener * x if self.whitener.ndim == 1 else matmul(self.whitener, x)

    def distance(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The Mahalanobis distance, squared."""
        return total(self.whiten(x) ** 2)


class MixtureDensity(NamedTuple):
    """A mixture with each component factorised, and its weight taken into its peak."""

    space: AbstractSpace
    means: Float[Array, "count size"]
    components: GaussianDensity

    @staticmethod
    def of(
        space: AbstractSpace, log_weights: Array, means: Array, covs: LazyCovariance
    ) -> "MixtureDensity":
        components = jax.vmap(GaussianDensity.of)(covs)
        peaks = jnp.where(log_weights == -jnp.inf, -jnp.inf, log_weights + components.log_peak)
        return MixtureDensity(space, means, components._replace(log_peak=peaks))

    def distances(self, x: Float[Array, " size"]) -> Float[Array, " count"]:
        offsets = jax.vmap(self.space.subtract, (None, 0))(x, self.means)
        return jax.vmap(GaussianDensity.distance)(self.components, offsets)

    def terms(self, x: Float[Array, " size"]) -> Float[Array, " count"]:
        """The logarithm of each component's weighted density."""
        return self.components.log_peak - self.distances(x) / 2

    def log(self, x: Float[Array, " size"]) -> Float[Array, ""]:
        terms = self.terms(x)
        return terms[0] if len(terms) == 1 else jax.nn.logsumexp(terms)


def highest_point(density: MixtureDensity) -> Float[Array, " size"]:
    """The best of the peaks reached by climbing from the tallest components."""
    space, fixed = density.space, lax.stop_gradient(density)
    zero = jnp.zeros(tangent_size(space, density.means.shape[1]), density.means.dtype)
    W = fixed.components.whitener
    precisions = jax.vmap(lambda W: gram(W.T) if W.ndim == 2 else jnp.diag(W**2))(W)

    def slope(density: MixtureDensity, x: Array, z: Array = zero) -> Array:
        return jax.grad(lambda z: density.log(space.add(x, z)))(z)

    def curvature(x: Array) -> Array:
        return -jax.jacfwd(lambda z: slope(fixed, x, z))(zero)

    def climb(_: Array, x: Array) -> Array:
        # The step of expectation-maximisation always rises; Newton's is taken if it rises more.
        bound = weighted_sum(jnp.exp(normalise(fixed.terms(x))[0]), precisions)
        rise = slope(fixed, x)
        safe = space.add(x, jnp.linalg.solve(bound, rise))
        bold = space.add(x, jnp.linalg.solve(curvature(x), rise))
        return jnp.where(fixed.log(bold) >= fixed.log(safe), bold, safe)

    tallest = lax.top_k(fixed.components.log_peak, min(_STARTS, len(fixed.means)))[1]
    peaks = jax.vmap(lambda x: lax.fori_loop(0, _CLIMBS, climb, x))(fixed.means[tallest])
    best = peaks[jnp.argmax(jax.vmap(fixed.log)(peaks))]
    # A Newton step of length zero gives the derivative of the peak's place.
    rise, W = slope(density, best), GaussianDensity.of(LazyCovariance.of(curvature(best))).whitener
    return space.add(best, matmul(gram(W.T), rise - lax.stop_gradient(rise)))


def median(weights: Array, means: Array, deviations: Array) -> Float[Array, ""]:
    """The median of a scalar mixture, by bisection. Each argument has an element for each component."""
    exact = deviations == 0
    widths = jnp.where(exact, 1, deviations)

    def below(x: Array) -> Array:
        shares = jnp.where(exact, (x >= means).astype(x.dtype), ndtr((x - means) / widths))
        return matmul(weights, shares)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = below(middle) < 0.5
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    x = lax.stop_gradient(lax.fori_loop(0, _HALVINGS, halve, (means.min(), means.max()))[1])
    height = lax.stop_gradient(matmul(weights, jnp.where(exact, 0, norm.pdf(x, means, widths))))
    return x - safe_divide(below(x) - lax.stop_gradient(below(x)), height)

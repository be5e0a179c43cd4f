"""Gaussian noise, and the base of the laws that are built on one."""

import abc
import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._display.reprs import PublicModule
from ..._distributions.belief import draw, normals
from ..._distributions.density import GaussianDensity
from ..._jax.trees import Tree, replaced
from ..._linalg import (
    LazyCovariance,
    all_finite,
    cholesky,
    diagonal,
    is_covariance,
    matmul,
    safe_sqrt,
    symmetrise,
)
from ..._spaces.spaces import AbstractSpace
from .base import AbstractLaw


class GaussianLaw(AbstractLaw):
    """`gain w`, where `w` is Gaussian about zero."""

    cov: Float[Array, "..."]  # a matrix, its diagonal, or one variance
    infinite: Bool[Array, "..."] | None = None  # the elements of `w` whose variance was set aside
    root: Float[Array, "q q"] | None = None
    gain: Float[Array, "n q"] | None = None

    gaussian: ClassVar[bool] = True

    @classmethod
    def checked(
        cls, cov: Float[Array, "..."], in_loop: bool = True, allow_infinite: bool = False
    ) -> tuple[Self, Bool[Array, ""]]:
        """The law, and whether that is a covariance."""
        cov, infinite = set_aside(cov) if allow_infinite else (cov, None)
        if cov.ndim < 2:
            return cls(cov, infinite), all_finite(cov) & jnp.all(cov >= 0)
        return cls(symmetrise(cov), infinite), is_covariance(cov, in_loop)

    @property
    def source_size(self) -> int | None:
        return len(self.cov) if self.cov.ndim else None

    def entering(self, size: int, gain: Float[Array, "n q"] | None) -> Self:
        law = self if self.cov.ndim else jax.tree.map(lambda x: jnp.broadcast_to(x, (size,)), self)
        return replaced(law, gain=gain)

    def covariance(self) -> LazyCovariance:
        source = LazyCovariance.of(self.cov, self.root)
        return source if self.gain is None else source.mapped(self.gain)

    def draw(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        w = draw(key, LazyCovariance.of(self.cov, self.root))
        return w if self.gain is None else matmul(self.gain, w)

    def draws(self, key: PRNGKeyArray, count: int) -> Float[Array, "count n"]:
        """In one piece, which is far faster than a key for each."""
        cov = self.covariance()
        factor = safe_sqrt(cov.variances()) if cov.is_diagonal else cov.columns().T
        draws = normals(key, (count, len(factor)), factor.dtype)
        return draws * factor[None, :] if factor.ndim == 1 else matmul(draws, factor)

    def density(self, keep: Bool[Array, " n"] | None) -> GaussianDensity:
        """Over the elements kept."""
        if keep is None:
            return GaussianDensity.of(self.covariance())
        # Each element left out becomes a standard normal at zero, whose height is taken back.
        density = GaussianDensity.of(self.covariance().masked(keep))
        height = jnp.sum(~keep, dtype=self.cov.dtype) * math.log(2 * math.pi) / 2
        return density._replace(log_peak=density.log_peak + height)

    def log_density(
        self, residual: Float[Array, " n"], keep: Bool[Array, " n"] | None, space: AbstractSpace
    ) -> Float[Array, ""]:
        density = self.density(keep)
        return density.log_peak - density.distance(residual) / 2

    def distance(
        self, residual: Float[Array, " n"], keep: Bool[Array, " n"] | None, space: AbstractSpace
    ) -> Float[Array, ""]:
        return self.density(keep).distance(residual)

    def infinite_elements(self) -> tuple[Bool[Array, " n"], Bool[Array, ""]] | None:
        if self.infinite is None:
            return None
        if self.gain is None:
            return self.infinite, jnp.ones((), bool)
        # Two elements that share an infinite noise still have a finite difference.
        reached = (self.gain != 0) & jnp.broadcast_to(self.infinite, self.gain.shape)
        return reached.any(axis=1), jnp.all(reached.sum(axis=0) <= 1)


class AbstractScaledLaw(AbstractLaw):
    """A law whose shape is its own, and whose scale is that of a Gaussian."""

    base: GaussianLaw

    adapts: ClassVar[bool] = True

    @property
    def source_size(self) -> int | None:
        return self.base.source_size

    def entering(self, size: int, gain: Float[Array, "n q"] | None) -> Self:
        return replaced(self, base=self.base.entering(size, gain))

    def scale(self) -> LazyCovariance:
        return self.base.covariance()

    def infinite_elements(self) -> tuple[Bool[Array, " n"], Bool[Array, ""]] | None:
        return self.base.infinite_elements()


class AbstractSensorNoise(PublicModule):
    """What a user gives as a sensor's `noise`, for an `AbstractScaledLaw`."""

    scale: Any  # given like a covariance

    @abc.abstractmethod
    def _law(self, base: GaussianLaw) -> tuple[AbstractScaledLaw, Bool[Array, ""] | bool]:
        """The law at a row where the scale is that of `base`, and whether its values are valid."""


def scaled_law(
    noise: AbstractSensorNoise, base: GaussianLaw
) -> tuple[AbstractScaledLaw, Bool[Array, ""] | bool]:
    return noise._law(base)


def scale_of(noise: Any) -> Any:
    """The part of a noise, as a user gave it, that is given like a covariance."""
    return noise.scale if isinstance(noise, AbstractSensorNoise) else noise


def with_scale(noise: Any, scale: Any) -> Any:
    """The noise with another value for that part."""
    return replaced(noise, scale=scale) if isinstance(noise, AbstractSensorNoise) else scale


def set_aside(cov: Float[Array, "..."]) -> tuple[Float[Array, "..."], Bool[Array, "..."]]:
    """A covariance with independent unit variances in place of infinite ones, and where those are."""
    if cov.ndim < 2:
        return jnp.where(cov == jnp.inf, 1, cov), cov == jnp.inf
    infinite = diagonal(cov) == jnp.inf
    reached = infinite[:, None] | infinite[None, :]
    return jnp.where(reached, jnp.eye(len(cov), dtype=cov.dtype), cov), infinite


def with_roots(tree: Tree) -> Tree:
    """A prepared tree, with the factor of each constant noise taken once."""

    def factorised(node: Any) -> Any:
        if not isinstance(node, GaussianLaw) or node.cov.ndim < 2:
            return node
        return replaced(node, root=cholesky(node.cov, in_loop=False))

    return jax.tree.map(factorised, tree, is_leaf=lambda node: isinstance(node, GaussianLaw))

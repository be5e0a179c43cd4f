"""Noise at one row."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._distributions.belief import AbstractBelief, draw, draw_from, in_space, is_valid, lazy_cov
from .._distributions.gamma import draw_weight
from .._jax.trees import Tree, cast, replaced
from .._linalg import (
    LazyCovariance,
    all_finite,
    cholesky,
    diagonal,
    is_covariance,
    matmul,
    symmetrise,
)
from .._spaces.spaces import Euclidean
from .student_t import StudentT


class Noise(eqx.Module):
    """`gain @ w`, where `w` follows `law`, or else is Gaussian about zero with covariance `cov`.

    With a `dof`, `w` follows Student's t, and `cov` is its scale.
    """

    cov: Float[Array, "..."] | None = None
    root: Float[Array, "q q"] | None = None
    law: AbstractBelief | None = None
    gain: Float[Array, "n q"] | None = None
    infinite: Bool[Array, "..."] | None = None  # the elements of `w` whose variance was set aside
    dof: Float[Array, ""] | None = None

    @staticmethod
    def of(
        value: Any, dtype: Any, in_loop: bool = True, allow_infinite: bool = False
    ) -> tuple["Noise", Bool[Array, ""]]:
        """From a covariance or a distribution, with whether it is valid."""
        value = cast(value, dtype)
        if isinstance(value, AbstractBelief):
            return Noise(law=in_space(value, Euclidean(), "noise")), is_valid(value)
        if isinstance(value, StudentT):
            noise, valid = Noise.of(value.scale, dtype, in_loop, allow_infinite)
            return replaced(noise, dof=value.dof), valid & (value.dof > 0) & all_finite(value.dof)
        cov, infinite = set_aside(value) if allow_infinite else (value, None)
        if cov.ndim < 2:
            return Noise(cov, infinite=infinite), all_finite(cov) & jnp.all(cov >= 0)
        return Noise(symmetrise(cov), infinite=infinite), is_covariance(cov, in_loop)

    def infinite_elements(self) -> tuple[Bool[Array, " n"], Bool[Array, ""]]:
        """The elements whose variance is infinite, and whether that leaves nothing to learn of them.

        Two that share an infinite noise still have a finite difference.
        """
        assert self.infinite is not None
        if self.gain is None:
            return self.infinite, jnp.ones((), bool)
        reached = (self.gain != 0) & jnp.broadcast_to(self.infinite, self.gain.shape)
        return reached.any(axis=1), jnp.all(reached.sum(axis=0) <= 1)

    @property
    def source_size(self) -> int | None:
        """The size of `w`; None for a scalar variance, which suits any."""
        if self.law is not None:
            return self.law.mean.shape[0]
        assert self.cov is not None
        return len(self.cov) if self.cov.ndim else None

    @property
    def mean(self) -> Float[Array, " n"] | None:
        """None stands for zero."""
        return None if self.law is None else self.gained(self.law.mean)

    def covariance(self) -> LazyCovariance:
        if self.dof is None:
            return self.scale()
        scale, finite = self.scale().matrix(), self.dof > 2
        factor = self.dof / jnp.where(finite, self.dof - 2, 1)
        return LazyCovariance.of(
            jnp.where(finite | (scale == 0), factor * scale, jnp.inf * jnp.sign(scale))
        )

    def scale(self) -> LazyCovariance:
        """The covariance, but for Student's t."""
        source = self._source_cov()
        return source if self.gain is None else source.mapped(self.gain)

    def draw(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        if self.law is not None:
            return self.gained(draw_from(self.law, key, Euclidean()))
        if self.dof is None:
            return self.gained(draw(key, self._source_cov()))
        key, other = jax.random.split(key)
        return self.gained(draw(key, self._source_cov())) / jnp.sqrt(draw_weight(other, self.dof))

    def _source_cov(self) -> LazyCovariance:
        if self.law is not None:
            return lazy_cov(self.law)
        assert self.cov is not None
        return LazyCovariance.of(self.cov, self.root)

    def gained(self, w: Array) -> Array:
        """`gain @ w`."""
        return w if self.gain is None else matmul(self.gain, w)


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
        if not isinstance(node, Noise) or node.cov is None or node.cov.ndim < 2:
            return node
        return replaced(node, root=cholesky(node.cov, in_loop=False))

    return jax.tree.map(factorised, tree, is_leaf=lambda node: isinstance(node, Noise))

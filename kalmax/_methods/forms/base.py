"""What every form offers."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._linalg import (
    Spread,
    independent_rows,
    invert_lower,
    matmul,
    round_off,
    symmetrise,
    total,
    triangularise,
    whitener,
)
from ..._model.beliefs import Gaussian
from ..._model.causes import Cause
from ..._model.status import Code


class Linear(NamedTuple):
    """A reading as a form sees it: `residual = H (x - mean) + noise`."""

    H: Float[Array, "m n"]
    noise: Spread
    residual: Float[Array, " m"]

    def rows(self, span: slice) -> "Linear":
        return Linear(self.H[span], self.noise.rows(span), self.residual[span])

    def masked(self, keep: Bool[Array, " m"] | None) -> "Linear":
        """With the elements not kept saying nothing, and adding nothing to the likelihood."""
        if keep is None:
            return self
        H, residual = jnp.where(keep[:, None], self.H, 0), jnp.where(keep, self.residual, 0)
        return Linear(H, self.noise.masked(keep), residual)


class Correction(NamedTuple):
    """A belief given a reading. All three are NaN if the innovation covariance was singular."""

    belief: Any
    nis: Float[Array, ""]
    log_det: Float[Array, ""]  # of the innovation covariance


class AbstractForm(abc.ABC):
    """A form has only to say how it stores a covariance, and how it takes in a reading."""

    layout: ClassVar[str]
    """The `layout` of the Gaussians that it makes."""
    factored: ClassVar[bool] = False
    """Whether it works on factors, and never forms a covariance."""
    singular: ClassVar[Cause] = Cause.SINGULAR
    """What it means when an update breaks down."""

    @abc.abstractmethod
    def pack(self, mean: Float[Array, " size"], spread: Spread) -> Any:
        """The belief with these moments. Packing a sum of terms is the form's time update."""

    @abc.abstractmethod
    def update(self, belief: Any, linear: Linear) -> Correction:
        """Condition a belief whose mean is a plain vector."""

    def holds(self, belief: Any) -> bool:
        """Whether a belief is already in this form."""
        return isinstance(belief, Gaussian) and belief._layout == self.layout

    def fault(self, belief: Any) -> Code:
        """Why the form could not hold what it just packed, or 0."""
        return 0

    def compact(self, spread: Spread) -> Spread:
        """The same covariance as one term, for storage."""
        if self.factored:
            kept = Spread.of_columns(Spread(spread.terms).lower(), triangular=True)
            kept = kept.with_unbounded(spread.unbounded)
            return kept if spread.negative is None else kept.minus(spread.negative)
        return Spread.of(symmetrise(spread.cov()))

    def reverse(
        self, spread: Spread, H: Float[Array, "m n"], noise: Spread
    ) -> tuple[Float[Array, "n m"], Spread]:
        """The gain and the covariance of `x` given `H x + noise`, which may be singular."""
        if self.factored:
            m, L = len(H), spread.lower()
            sizes = matmul(H * H, total(L * L)) + noise.variances()
            kept = independent_rows(jnp.concatenate([noise.columns(), matmul(H, L)], axis=1), sizes)
            joint = joint_factor(L, jnp.where(kept[:, None], H, 0), noise.masked(kept))
            K = matmul(joint[m:, :m], invert_lower(joint[:m, :m]))
        else:
            W = whitener((spread.mapped(H) + noise).cov())
            K = matmul(spread.times(matmul(W, H).T), W)
        return K, joseph(spread, K, H, noise)


def joint_factor(
    L: Float[Array, "n n"], H: Float[Array, "m n"], noise: Spread
) -> Float[Array, "m+n m+n"]:
    """The lower factor of the covariance of `H x + noise` and `x`, where `x` has the factor `L`."""
    columns = noise.columns()
    zeros = jnp.zeros((len(L), columns.shape[1]), L.dtype)
    return triangularise(jnp.block([[columns, matmul(H, L)], [zeros, L]]))


def joseph(spread: Spread, K: Float[Array, "n m"], H: Float[Array, "m n"], noise: Spread) -> Spread:
    """The covariance after an update by any gain."""
    return spread.mapped(jnp.eye(len(K), dtype=K.dtype) - matmul(K, H)) + noise.mapped(K)


def singular_floor(
    H: Float[Array, "m n"], variances: Float[Array, " n"], noise: Float[Array, " m"]
) -> Float[Array, " m"]:
    """The innovation variances that a factored update cannot tell from zero.

    Where a sensor is exact, the residue of an earlier exact reading must not pass for uncertainty.
    That residue scales with the variances before that reading, so it gets a wide margin.
    """
    scale = matmul(H * H, variances) + noise
    floor = round_off(H) ** 2 * scale
    return jnp.where(noise > floor, floor, round_off(H) ** 1.25 * scale)


def nan_unless(good: Bool[Array, ""], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return x * jnp.where(good, 1, jnp.nan).astype(x.dtype)

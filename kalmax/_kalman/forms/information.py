"""The information form, which can start from a flat prior. Its arithmetic is in `diffuse.py`."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._distributions.belief import AbstractBelief, with_mean
from ..._distributions.gaussian import gaussian
from ..._distributions.information import (
    AugmentedState,
    Information,
    augmented_state,
    information,
    may_be_flat,
    running_state,
    with_running_state,
)
from ..._jax.loops import in_any_member
from ..._linalg import (
    LazyCovariance,
    diagonal,
    gram,
    invert_lower,
    matmul,
    orthogonalise,
    round_off,
    triangularise,
)
from ..._spaces.spaces import AbstractSpace, Euclidean
from .base import AbstractForm, Belief, Correction, LinearizedMeasurement
from .collapse import folded
from .diffuse import conditioned, moved
from .scalars import nan_if_singular


class InformationForm(AbstractForm):
    factored: ClassVar[bool] = True
    serial: ClassVar[bool] = True
    subtracts: ClassVar[bool] = True
    takes_cross_cov: ClassVar[bool] = True

    def pack(self, mean: Float[Array, " size"], cov: LazyCovariance) -> Information:
        L, A = cov.factor(), cov.unbounded
        return information(gaussian(mean, L, "lower"), A, _information(L, A))

    def holds(self, belief: AbstractBelief) -> bool:
        if not isinstance(belief, Information):
            return False
        return not may_be_flat(belief) or running_state(belief) is not None

    def adopt(self, belief: AbstractBelief) -> Belief:
        if self.holds(belief) or not isinstance(belief, Information):
            return super().adopt(belief)
        return self.centred(self._of(augmented_state(belief)), Euclidean())

    def predict(self, belief: Information, mean: Array, F: Array, Q: LazyCovariance) -> Belief:
        if (terms := running_state(belief)) is None:
            return super().predict(belief, mean, F, Q)
        terms = folded(terms._replace(anchor=jnp.zeros_like(F[0])), len(F))
        terms = moved(terms, F)
        factor = (LazyCovariance.of_columns(terms.factor) + Q).factor()
        return self._of(AugmentedState(mean + terms.anchor, factor, terms.unknown))

    def update(self, belief: Information, linear: LinearizedMeasurement) -> Correction:
        before = augmented_state(belief)._replace(anchor=jnp.zeros_like(belief.mean))
        source = LazyCovariance.of_columns(before.factor, triangular=True)
        (anchor, factor, unknown), result = nan_if_singular(*conditioned(before, linear, source))
        after = AugmentedState(belief.mean + anchor, triangularise(factor, 0), unknown)
        return Correction(self._of(after), result.nis, result.log_det)

    def has_unknowns(self, belief: Information) -> Bool[Array, ""] | bool:
        terms = running_state(belief)
        return terms is not None and terms.unknown is not None and terms.unknown.live

    def anchored(self, belief: Information, recentre: bool) -> Information:
        terms = running_state(belief)
        if terms is None or terms.unknown is None:
            return belief
        if not recentre:
            return with_running_state(with_mean(belief, terms.anchor), terms)
        unknown = terms.unknown._replace(evidence=terms.unknown.evidence.recentred())
        return with_running_state(belief, AugmentedState(belief.mean, terms.factor, unknown))

    def offset(self, belief: Information) -> Float[Array, " n"] | None:
        terms = running_state(belief)
        return None if terms is None or terms.unknown is None else terms.unknown.offset()

    def centred(self, belief: Information, space: AbstractSpace) -> Information:
        terms, offset = running_state(belief), self.offset(belief)
        if terms is None or offset is None:
            return belief
        moved = with_mean(belief, space.add(belief.mean, offset))
        return with_running_state(moved, terms._replace(anchor=belief.mean))

    def _of(self, terms: AugmentedState) -> Information:
        """The belief about its anchor."""
        given, unknown = LazyCovariance.of_columns(terms.factor, triangular=True), terms.unknown
        if unknown is None:
            return self.pack(terms.anchor, given)

        def together() -> tuple[Array, Array | None]:
            whole = given + unknown.covariance()
            return whole.factor(), whole.unbounded

        none = jnp.zeros_like(unknown.regressors)
        L, A = lax.cond(in_any_member(unknown.live), together, lambda: (terms.factor, none))
        cov = LazyCovariance.of_columns(L, triangular=True).with_unbounded(A)
        return with_running_state(self.pack(terms.anchor, cov), terms)


def _information(L: Float[Array, "n n"], A: Float[Array, "n n"] | None) -> Float[Array, "n n"]:
    """The inverse of `L L' + infinity * A A'`; infinite if some direction has no variance."""

    def bounded() -> tuple[Array, Array]:
        return invert_lower(L), jnp.all(diagonal(L) > 0)

    def open_ended() -> tuple[Array, Array]:
        assert A is not None
        basis = orthogonalise(A, round_off(A) ** 0.5)[0]
        unknown = diagonal(basis) != 0
        across = jnp.eye(len(L), dtype=L.dtype) - matmul(basis, invert_lower(basis))
        across = jnp.where(unknown[:, None], 0, across)
        rest = triangularise(matmul(across, L))
        return matmul(invert_lower(rest), across), jnp.all(unknown | (diagonal(rest) > 0))

    W, regular = (
        bounded() if A is None else lax.cond(in_any_member(jnp.any(A != 0)), open_ended, bounded)
    )
    return jnp.where(regular, gram(W.T), jnp.inf)

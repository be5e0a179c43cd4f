"""A belief that may be flat: square-root information on what is unknown, and a factor given that."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._linalg import (
    Spread,
    diagonal,
    gram,
    in_any_member,
    invert_lower,
    matmul,
    orthogonalise,
    round_off,
    triangularise,
)
from ..._model.beliefs import gaussian
from ..._model.information import Augmented, Information
from ..._model.spaces import AbstractSpace, Euclidean
from ..._model.trees import assembled, replaced
from . import diffuse
from .base import AbstractForm, Correction, Linear
from .scalars import strictly


class InformationForm(AbstractForm):
    factored: ClassVar[bool] = True
    serial: ClassVar[bool] = True
    subtracts: ClassVar[bool] = True

    def pack(self, mean: Float[Array, " size"], spread: Spread) -> Information:
        L, A = spread.lower(), spread.unbounded
        Y = _information(L, A)
        fields = {"_known": gaussian(mean, L, "lower"), "_unknown": A, "_augmented": None}
        return assembled(Information, vector=jnp.zeros_like(Y[0]), matrix=Y, **fields)._moved(mean)

    def holds(self, belief: Any) -> bool:
        if not isinstance(belief, Information) or belief._known is None:
            return False
        return belief._unknown is None or belief._augmented is not None

    def start(self, belief: Any) -> Information:
        if not isinstance(belief, Information):
            return super().start(belief)
        return self.centred(self._of(belief._terms()), Euclidean())

    def predict(self, belief: Information, mean: Array, F: Array, noise: Spread) -> Information:
        if (terms := belief._augmented) is None:
            return super().predict(belief, mean, F, noise)
        terms = diffuse.folded(terms._replace(anchor=jnp.zeros_like(F[0])), len(F))
        terms = diffuse.moved(terms, F)
        factor = (Spread.of_columns(terms.factor) + noise).lower()
        return self._of(Augmented(mean + terms.anchor, factor, terms.unknown))

    def update(self, belief: Information, linear: Linear) -> Correction:
        before = belief._terms()._replace(anchor=jnp.zeros_like(belief.mean))
        source = Spread.of_columns(before.factor, triangular=True)
        terms, result = strictly(*diffuse.conditioned(before, linear, source))
        terms = Augmented(belief.mean + terms.anchor, triangularise(terms.factor), terms.unknown)
        return Correction(self._of(terms), result.nis, result.log_det)

    def condition(self, belief: Information, linear: Linear) -> Correction:
        return self.update(belief, linear)

    def has_unknowns(self, belief: Information) -> Bool[Array, ""] | bool:
        terms = belief._augmented
        return terms is not None and terms.unknown is not None and terms.unknown.live

    def anchored(self, belief: Information, recentre: bool) -> Information:
        terms = belief._augmented
        if terms is None or terms.unknown is None:
            return belief
        if not recentre:
            return replaced(belief._moved(terms.anchor), _augmented=terms)
        unknown = terms.unknown._replace(evidence=terms.unknown.evidence.recentred())
        return replaced(belief, _augmented=Augmented(belief.mean, terms.factor, unknown))

    def offset(self, belief: Information) -> Float[Array, " n"] | None:
        terms = belief._augmented
        return None if terms is None or terms.unknown is None else terms.unknown.offset()

    def centred(self, belief: Information, space: AbstractSpace) -> Information:
        terms, offset = belief._augmented, self.offset(belief)
        if terms is None or offset is None:
            return belief
        moved = belief._moved(space.add(belief.mean, offset))
        return replaced(moved, _augmented=terms._replace(anchor=belief.mean))

    def _of(self, terms: Augmented) -> Information:
        """The belief about its anchor."""
        given, unknown = Spread.of_columns(terms.factor, triangular=True), terms.unknown
        if unknown is None:
            return self.pack(terms.anchor, given)

        def together() -> tuple[Array, Array | None]:
            whole = given + unknown.spread()
            return whole.lower(), whole.unbounded

        none = jnp.zeros_like(unknown.regressors)
        L, A = lax.cond(in_any_member(unknown.live), together, lambda: (terms.factor, none))
        belief = self.pack(terms.anchor, Spread.of_columns(L, triangular=True).with_unbounded(A))
        return replaced(belief, _augmented=terms)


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

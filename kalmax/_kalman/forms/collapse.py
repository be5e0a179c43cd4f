"""Folding what is known of a flat prior's unknowns into the ordinary filter: de Jong's collapse.

What is still unknown then gets a fresh basis. The dynamics would otherwise draw its directions together,
or out of the range of floats, until a gap or a mode that is never read seemed to have determined them.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..._distributions.information import (
    AugmentedState,
    DiffusePart,
)
from ..._jax.loops import in_any_member
from ..._jax.trees import tree_where
from ..._linalg import (
    Echelon,
    cancellation,
    flushed,
    flushed_product,
    matmul,
    round_off,
)

# Evidence is folded in once its columns, or the unknown directions, have drawn this much closer together.
_DECLINE = 0.01


def folded(terms: AugmentedState, n: int) -> AugmentedState:
    """Move what is known of `d` into the factor, which gains `n` columns, if the time has come."""
    if terms.unknown is None:
        return terms
    unchanged = terms._replace(factor=jnp.pad(terms.factor, ((0, 0), (0, n))))

    def if_due() -> AugmentedState:
        due, after = _fold(terms, n)
        return tree_where(due, after, unchanged)

    return lax.cond(in_any_member(terms.unknown.live), if_due, lambda: unchanged)


def _fold(terms: AugmentedState, n: int) -> tuple[Bool[Array, ""], AugmentedState]:
    """Whether to fold, and the terms after it, with a fresh basis for what is still unknown.

    Folding loses nothing but for round-off. The first readings may barely tell the unknowns apart, so it
    waits until further ones add little, or until waiting would cost digits.
    """
    unknown = terms.unknown
    assert unknown is not None
    evidence = unknown.evidence.steadied()
    unknown = unknown._replace(evidence=evidence)
    cov = unknown.covariance()
    assert cov.unbounded is not None
    sizes = matmul(jnp.abs(unknown.regressors[:n]), jnp.abs(evidence.null))
    sizes = jnp.where(cov.unbounded[:n] == 0, 0, sizes)
    echelon = Echelon.of(cov.unbounded[:n], unknown.blur * sizes)
    clarity = unknown.blur * echelon.clarity
    left = echelon.pivots.any()

    settled = ~left & (unknown.age > n)
    blurring = evidence.margin < _DECLINE * unknown.margin
    closing = (clarity < _DECLINE) | jnp.any(jnp.abs(jnp.log(echelon.sizes)) > -math.log(_DECLINE))
    # With no evidence to fold in, a fresh basis costs nothing.
    free = (evidence.rank == 0) & jnp.any(unknown.basis != 0)
    due = unknown.live & (settled | blurring | closing | free)

    held, same = echelon.held_to(unknown.basis)
    basis = held.basis
    regressors = jnp.concatenate([basis, flushed_product(cov.unbounded[n:], held.change)])
    change = flushed_product(evidence.null, held.change)
    stretch = unknown.stretch.times(change)
    # A basis along the axes holds no round-off.
    exact = jnp.sum(basis != 0) == jnp.sum(echelon.pivots != 0)
    gained = round_off(basis) / cancellation(basis) / (clarity * evidence.margin)
    blur = jnp.where(exact, 1, unknown.blur + jnp.where(same, 0, gained))
    rest = DiffusePart.of(regressors, evidence.restricted(change))._replace(
        live=left,
        basis=lax.stop_gradient(basis),
        blur=lax.stop_gradient(blur),
        stretch=stretch,
        log_volume=unknown.log_volume + evidence.steady.log_volume + held.log_det,
    )

    # Spread along unknown directions means nothing, and would grow through a gap until it hid the rest.
    factor = jnp.concatenate([terms.factor, cov.columns()], axis=1)
    along = matmul(echelon.pivots, factor[:n])
    unknowns = jnp.concatenate([echelon.basis, matmul(cov.unbounded[n:], echelon.change)])
    factor = flushed(factor - matmul(unknowns, along), jnp.abs(factor))
    # The evidence on those directions is zero, but its derivative now bears on the factor's normals.
    moves = jnp.pad(evidence.factor, ((0, 0), (terms.factor.shape[1], 0)))
    moves -= matmul(evidence.null, matmul(echelon.change, along))
    anchor = terms.anchor + unknown.offset() - matmul(factor, matmul(evidence.slope(), moves))
    return due, AugmentedState(anchor, factor, rest)

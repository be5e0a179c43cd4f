"""Filtering from a flat prior.

This is de Jong's augmented filter: what is unknown rides as regressors beside a square-root filter, and
readings give square-root information on it. The square-root filter's own mean is called the anchor. See
de Jong (1991), and Durbin and Koopman (2012), section 5.7.

Every step acts on columns, so a smoother can add rows for whatever else it wants to follow. The state
is the first `n` of them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._distributions.information import (
    AugmentedState,
    DiffusePart,
)
from ..._jax.loops import fold, in_any_member
from ..._jax.trees import tree_where
from ..._linalg import (
    Echelon,
    LazyCovariance,
    SquareRootInformation,
    cancellation,
    diagonal_matrix,
    flushed,
    flushed_product,
    matmul,
    outer,
    round_off,
    total,
    triangularise,
)
from .base import LinearizedMeasurement, singular_floor
from .potter import potter_step
from .scalars import SequentialUpdate, decorrelate, one_by_one

# A reading that adds more than 1 to the evidence's log-determinant counts this much towards its age.
_STRONG = 0.125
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


def moved(terms: AugmentedState, F: Float[Array, "n n"]) -> AugmentedState:
    """After the transition `F`, but before its noise."""
    if (unknown := terms.unknown) is not None:
        # An element that is determined stays so, though its regressors fade until they are round-off.
        unbounded = unknown.covariance().unbounded
        assert unbounded is not None
        reached = jnp.any(flushed_product(F, unbounded[: len(F)], unknown.blur) != 0, axis=1)
        terms = terms._replace(unknown=unknown._replace(reached=reached))
    return _mapped(terms, F)


def _mapped(terms: AugmentedState, F: Float[Array, "k k"]) -> AugmentedState:
    """With `F` applied to the first rows."""
    k, unknown = len(F), terms.unknown
    if unknown is not None:
        A = unknown.regressors
        A = jnp.concatenate([flushed_product(F, A[:k], unknown.blur), A[k:]])
        unknown = unknown._replace(regressors=A)
    anchor, factor = (jnp.concatenate([matmul(F, x[:k]), x[k:]]) for x in terms[:2])
    return AugmentedState(anchor, factor, unknown)


@jax.jit
def conditioned(
    terms: AugmentedState, linear: LinearizedMeasurement, source: LazyCovariance
) -> tuple[AugmentedState, SequentialUpdate]:
    """The terms given `residual = H x + noise`, where `x` counts from the same point as the anchor.

    The last columns of the factor are `source.factor()` in the state's rows; the noise may depend on them.
    """
    rows, (m, n) = len(terms.anchor), linear.H.shape
    H, noise = jnp.pad(linear.H, ((0, 0), (0, rows - n))), linear.noise
    if linear.cross_cov is None:
        return _given(terms, LinearizedMeasurement(H, noise, linear.residual))
    # The noise that the state explains becomes further rows.
    explained, _, noise, leak = linear.split(source)
    terms = with_rows(terms, jnp.pad(explained, ((0, 0), (terms.factor.shape[1] - n, 0))))
    H = jnp.concatenate([H, jnp.eye(m, dtype=H.dtype)], axis=1)
    terms, result = _given(terms, LinearizedMeasurement(H, noise, linear.residual))
    leak = jnp.pad(leak, ((0, rows + m - n), (0, 0)))
    terms = _mapped(terms, jnp.eye(rows + m, dtype=H.dtype) - matmul(leak, H))
    terms = terms._replace(anchor=terms.anchor + matmul(leak, linear.residual))
    return first_rows(terms, rows), result


def _given(
    terms: AugmentedState, linear: LinearizedMeasurement
) -> tuple[AugmentedState, SequentialUpdate]:
    linear = linear._replace(residual=linear.residual - matmul(linear.H, terms.anchor))

    def ordinary() -> tuple[AugmentedState, SequentialUpdate]:
        factor, result = one_by_one(potter_step, terms.factor, total(terms.factor**2), linear)
        return terms._replace(factor=factor), result

    if terms.unknown is None:
        after, result = ordinary()
    else:
        live = in_any_member(terms.unknown.live)
        after, result = lax.cond(live, lambda: _with_unknowns(terms, linear), ordinary)
    return after._replace(anchor=terms.anchor + result.shift), result


def with_rows(
    terms: AugmentedState, factor: Array, regressors: Array | None = None
) -> AugmentedState:
    """With further rows, whose anchor is zero."""
    if (unknown := terms.unknown) is not None:
        A = unknown.regressors
        more = jnp.zeros((len(factor), A.shape[1]), A.dtype) if regressors is None else regressors
        unknown = unknown._replace(regressors=jnp.concatenate([A, more]))
    anchor = jnp.pad(terms.anchor, (0, len(factor)))
    return AugmentedState(anchor, jnp.concatenate([terms.factor, factor]), unknown)


def first_rows(terms: AugmentedState, count: int) -> AugmentedState:
    if (unknown := terms.unknown) is not None:
        unknown = unknown._replace(regressors=unknown.regressors[:count])
    return AugmentedState(terms.anchor[:count], terms.factor[:count], unknown)


class _State(NamedTuple):
    """What passes from one element of a reading to the next."""

    shift: Float[Array, " rows"]  # of the anchor
    factor: Float[Array, "rows k"]
    regressors: Float[Array, "rows n"]
    root: Float[Array, "n+1 n+1"]  # of the evidence
    sizes: Float[Array, " n"]
    change: Float[Array, "n n"]  # of the coordinates `d`, by exact readings


def _with_unknowns(
    terms: AugmentedState, linear: LinearizedMeasurement
) -> tuple[AugmentedState, SequentialUpdate]:
    unknown, variances = terms.unknown, total(terms.factor**2)
    assert unknown is not None
    H, residuals, noises, log_det = decorrelate(linear)

    def take_in(state: _State, item: tuple[Array, ...]) -> tuple[_State, tuple[Array, Array]]:
        (shift, L, A), (h, residual, r, floor) = state[:3], item
        f, b, v = matmul(h, L), flushed_product(h, A, unknown.blur), residual - matmul(h, shift)
        s = total(f * f) + r
        exact = (r == 0) & (s <= round_off(L) ** 0.5 * matmul(h * h, variances)) & jnp.any(b != 0)
        state, log_det = tree_where(
            exact,
            _constrained(state, f, jnp.where(exact, b, 1), v),
            _regressed(state, h, b, v, jnp.where(exact, 1, r), unknown.blur),
        )
        return state, (log_det, exact | (s > floor))

    before = unknown.evidence
    same = jnp.eye(len(before.sizes), dtype=H.dtype)
    start = _State(0 * variances, terms.factor, unknown.regressors, before.root, before.sizes, same)
    items = H, residuals, noises, singular_floor(H, variances, noises)
    (shift, L, A, root, sizes, change), (logs, regular) = fold(take_in, start, items, unroll=False)
    after = SquareRootInformation.of(root, sizes)
    heard, nis, gained = jnp.any(H != 0), after.cost - before.cost, after.log_det - before.log_det
    stretch = unknown.stretch.after(change)
    log_volume = stretch.times(after.null).log_volume
    log_volume = jnp.where(
        (after.rank == 0) & jnp.all(change == same), unknown.log_volume, log_volume
    )
    stretched = 2 * (log_volume - unknown.log_volume)
    # At a gap, round-off in solving again would be all that is left.
    gap = ~heard & jnp.all(residuals == 0)
    nis, gained, stretched = (
        x - lax.stop_gradient(jnp.where(gap, x, 0)) for x in (nis, gained, stretched)
    )
    age = unknown.age + jnp.where(heard, jnp.where(gained < 1, 1, _STRONG), 0).astype(L.dtype)
    best = jnp.maximum(unknown.margin, after.margin)
    age, best = tree_where(after.rank > before.rank, (0 * age, after.margin), (age, best))
    unknown = unknown._replace(
        regressors=A, evidence=after, age=age, margin=best, stretch=stretch, log_volume=log_volume
    )
    terms = AugmentedState(terms.anchor, L, unknown)
    return terms, SequentialUpdate(
        shift, nis, log_det + total(logs) + gained + stretched, jnp.all(regular)
    )


def _regressed(
    state: _State, h: Array, b: Array, v: Array, r: Array, blur: Array
) -> tuple[_State, Array]:
    """The ordinary update given `d`. Its innovation, `v - b d`, is one more equation in `d`."""
    shift, L, A, root, sizes, change = state
    L, (gain, s) = potter_step(L, h, r)
    equation = jnp.concatenate([b, -v[None]]) / jnp.sqrt(s)
    root = triangularise(jnp.concatenate([root, equation[:, None]], axis=1), 0)
    sizes = jnp.hypot(
        *lax.stop_gradient((sizes, blur * matmul(jnp.abs(h), jnp.abs(A)) / jnp.sqrt(s)))
    )
    A = flushed(A - outer(gain, b), jnp.abs(A))
    return _State(shift + gain * v, L, A, root, sizes, change), jnp.log(s)


def _constrained(state: _State, f: Array, b: Array, v: Array) -> tuple[_State, Array]:
    """An exact reading `v = b d + f u`, with `f` at or near zero, fixes one direction of `d`.

    Then `d = p (v - f u) + turn d'`, where `turn` reflects `b` into one element of `d'` and drops it.
    The evidence thereby comes to speak of `u` too, which Potter's formula takes in.
    """
    shift, L, A, root, sizes, change = state
    # Columns without evidence must stay so, and those in far smaller units keep their digits only if
    # they are not mixed. So the reflection leaves some out, and `p` takes their share of `b` away.
    blank = sizes == 0
    reach = lax.stop_gradient(jnp.where(blank | ~jnp.any(blank & (b != 0)), jnp.abs(b), 0))
    largest = reach.max()
    others = jnp.where(reach < _DECLINE * largest, b, 0)
    b = (b - others) / largest
    length, spent = jnp.sqrt(total(b * b)), jnp.arange(len(b)) == jnp.argmax(jnp.abs(b))
    # Any `p` with `b p = 1` will do. One that turned with `b` would have slopes that depend on units.
    p, mirror = lax.stop_gradient(b), b + jnp.where(spent, jnp.sign(b) * length, 0)
    p = p / (largest * matmul(b, p))
    turn = diagonal_matrix(jnp.ones_like(b)) - outer(mirror, 2 * mirror / total(mirror**2))
    turn = jnp.where(spent[None, :], 0, turn) - outer(p, others)
    along, c = matmul(A, p), -matmul(p, root[:-1])
    root = jnp.concatenate([matmul(turn.T, root[:-1]), (root[-1] - v * c)[None]])
    sizes = lax.stop_gradient(matmul(jnp.abs(turn.T), sizes))
    L = L - outer(along, f)
    s, strength, Lf, pull = total(f * f), total(c * c), matmul(L, f), matmul(root, c)
    w = 1 + s * strength
    shift = shift + along * v - Lf * pull[-1] / w
    A = flushed_product(A, turn)
    A = flushed(A - outer(Lf, pull[:-1] / w), jnp.abs(A))
    L = L - outer(Lf, f) * strength / (w + jnp.sqrt(w))
    root = root - outer(pull, c) * s / (w + jnp.sqrt(w))
    change = flushed_product(change, turn)
    return _State(shift, L, A, root, sizes, change), 2 * jnp.log(largest * length) + jnp.log(w)

"""Filtering from a flat prior.

This is de Jong's augmented filter: what is unknown rides as regressors beside a square-root filter, and
readings give square-root information on it. The square-root filter's own mean is called the anchor. See
de Jong (1991), and Durbin and Koopman (2012), section 5.7.

Every step acts on columns, so a smoother can add rows for whatever else it wants to follow. The state
is the first `n` of them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._distributions.information import (
    AugmentedState,
)
from ..._jax.loops import fold, in_any_member
from ..._jax.trees import tree_where
from ..._linalg import (
    LazyCovariance,
    SquareRootInformation,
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
# An exact reading mixes the unknowns that it reaches by at least this share of the most.
_MIXED = 0.01


def moved(terms: AugmentedState, F: Float[Array, "n n"]) -> AugmentedState:
    """After the transition `F`, but before its noise."""
    unknown = terms.unknown
    if unknown is not None:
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
    unknown = terms.unknown
    if unknown is not None:
        A = unknown.regressors
        more = jnp.zeros((len(factor), A.shape[1]), A.dtype) if regressors is None else regressors
        unknown = unknown._replace(regressors=jnp.concatenate([A, more]))
    anchor = jnp.pad(terms.anchor, (0, len(factor)))
    return AugmentedState(anchor, jnp.concatenate([terms.factor, factor]), unknown)


def first_rows(terms: AugmentedState, count: int) -> AugmentedState:
    unknown = terms.unknown
    if unknown is not None:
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
    assert terms.unknown is not None
    unknown = terms.unknown
    variances = total(terms.factor**2)
    H, residuals, noises, log_det = decorrelate(linear)

    def one_element(state: _State, item: tuple[Array, ...]) -> tuple[_State, tuple[Array, Array]]:
        h, residual, r, floor = item
        f = matmul(h, state.factor)
        b = flushed_product(h, state.regressors, unknown.blur)
        v = residual - matmul(h, state.shift)
        s = total(f * f) + r
        exact = (r == 0) & (s <= round_off(f) ** 0.5 * matmul(h * h, variances)) & jnp.any(b != 0)
        state, log_det = tree_where(
            exact,
            _constrained(state, f, jnp.where(exact, b, 1), v),
            _regressed(state, h, b, v, jnp.where(exact, 1, r), unknown.blur),
        )
        return state, (log_det, exact | (s > floor))

    before = unknown.evidence
    same = jnp.eye(len(before.sizes), dtype=H.dtype)
    shift = jnp.zeros_like(variances)
    start = _State(shift, terms.factor, unknown.regressors, before.root, before.sizes, same)
    items = H, residuals, noises, singular_floor(H, variances, noises)
    end, (logs, regular) = fold(one_element, start, items, unroll=False)

    # The likelihood's share from `d`, in the prior's own coordinates.
    after = SquareRootInformation.of(end.root, end.sizes)
    stretch = unknown.stretch.after(end.change)
    untouched = (after.rank == 0) & jnp.all(end.change == same)
    log_volume = jnp.where(untouched, unknown.log_volume, stretch.times(after.null).log_volume)
    gained = after.log_det - before.log_det
    changes = jnp.stack([after.cost - before.cost, gained + 2 * (log_volume - unknown.log_volume)])
    # At a gap, round-off in solving again would be all that is left.
    heard = jnp.any(H != 0)
    nis, own_log_det = changes - lax.stop_gradient(
        jnp.where(~heard & jnp.all(residuals == 0), changes, 0)
    )

    new_rank = after.rank > before.rank
    aged = unknown.age + jnp.where(heard, jnp.where(gained < 1, 1, _STRONG), 0).astype(H.dtype)
    later = unknown._replace(
        regressors=end.regressors,
        evidence=after,
        age=jnp.where(new_rank, 0, aged),
        margin=jnp.where(new_rank, after.margin, jnp.maximum(unknown.margin, after.margin)),
        stretch=stretch,
        log_volume=log_volume,
    )
    log_det += total(logs) + own_log_det
    result = SequentialUpdate(end.shift, nis, log_det, jnp.all(regular))
    return AugmentedState(terms.anchor, end.factor, later), result


def _regressed(
    state: _State, h: Array, b: Array, v: Array, r: Array, blur: Array
) -> tuple[_State, Array]:
    """The ordinary update given `d`. Its innovation, `v - b d`, is one more equation in `d`."""
    shift, L, A, root, sizes, change = state
    L, (gain, s) = potter_step(L, h, r)
    equation = jnp.concatenate([b, -v[None]]) / jnp.sqrt(s)
    root = triangularise(jnp.concatenate([root, equation[:, None]], axis=1), 0)
    added = blur * matmul(jnp.abs(h), jnp.abs(A)) / jnp.sqrt(s)
    sizes = jnp.hypot(lax.stop_gradient(sizes), lax.stop_gradient(added))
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
    others = jnp.where(reach < _MIXED * largest, b, 0)
    b = (b - others) / largest
    length = jnp.sqrt(total(b * b))
    spent = jnp.arange(len(b)) == jnp.argmax(jnp.abs(b))
    # Any `p` with `b p = 1` will do. One that turned with `b` would have slopes that depend on units.
    p = lax.stop_gradient(b) / (largest * matmul(b, lax.stop_gradient(b)))
    mirror = b + jnp.where(spent, jnp.sign(b) * length, 0)
    turn = diagonal_matrix(jnp.ones_like(b)) - outer(mirror, 2 * mirror / total(mirror**2))
    turn = jnp.where(spent[None, :], 0, turn) - outer(p, others)

    along = matmul(A, p)
    c = -matmul(p, root[:-1])
    root = jnp.concatenate([matmul(turn.T, root[:-1]), (root[-1] - v * c)[None]])
    sizes = lax.stop_gradient(matmul(jnp.abs(turn.T), sizes))
    L = L - outer(along, f)

    s = total(f * f)
    strength = total(c * c)
    Lf = matmul(L, f)
    pull = matmul(root, c)
    w = 1 + s * strength
    shift = shift + along * v - Lf * pull[-1] / w
    A = flushed_product(A, turn)
    A = flushed(A - outer(Lf, pull[:-1] / w), jnp.abs(A))
    L = L - outer(Lf, f) * strength / (w + jnp.sqrt(w))
    root = root - outer(pull, c) * s / (w + jnp.sqrt(w))
    change = flushed_product(change, turn)
    return _State(shift, L, A, root, sizes, change), 2 * jnp.log(largest * length) + jnp.log(w)

"""De Jong's augmented filter, which carries a flat prior as regressors beside a square-root filter.

See de Jong (1991), and Durbin and Koopman (2012), section 5.7. Every step acts on columns, so a
smoother can add rows for whatever else it wants to follow. The state is the first `n` of them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._linalg import (
    Evidence,
    Spread,
    diagonal_matrix,
    flushed,
    flushed_product,
    fold,
    in_any_member,
    matmul,
    outer,
    round_off,
    total,
    triangularise,
)
from ..._model.information import Augmented, Unknown
from ..._model.trees import chosen_by
from .base import Linear, singular_floor
from .potter import potter_step
from .scalars import Pass, decorrelate, one_by_one

# A reading that adds more than 1 to the evidence's log-determinant counts this much towards its age.
_STRONG = 0.125
# Evidence is folded in once its columns have drawn this much closer together than they have been.
_DECLINE = 0.01


def folded(terms: Augmented, n: int) -> Augmented:
    """Move what is known of `d` into the factor, which gains `n` columns, if the time has come.

    That loses nothing once the state is determined, but for round-off: the first readings may barely
    tell the unknowns apart, so it waits until further ones add little.
    """
    if (unknown := terms.unknown) is None:
        return terms
    spread = unknown.spread()
    assert spread.unbounded is not None
    left = jnp.any(spread.unbounded[:n] != 0)
    due = (~left & (unknown.age > n)) | (unknown.evidence.margin < _DECLINE * unknown.margin)
    rest = Unknown.of(spread.unbounded)._replace(live=left)
    anchor = terms.anchor + jnp.where(due, unknown.offset(), 0)
    factor = jnp.concatenate([terms.factor, jnp.where(due, spread.columns(), 0)], axis=1)
    return Augmented(anchor, factor, chosen_by(due, rest, unknown))


def moved(terms: Augmented, F: Float[Array, "n n"]) -> Augmented:
    """After the transition `F`, but before its noise."""
    if (unknown := terms.unknown) is not None:
        # An element that is determined stays so, though its regressors fade until they are round-off.
        unbounded = unknown.spread().unbounded
        assert unbounded is not None
        reached = jnp.any(flushed_product(F, unbounded[: len(F)]) != 0, axis=1)
        terms = terms._replace(unknown=unknown._replace(reached=reached))
    return _mapped(terms, F)


def _mapped(terms: Augmented, F: Float[Array, "k k"]) -> Augmented:
    """With `F` applied to the first rows."""

    def rows(A: Array, product: Callable[[Array, Array], Array] = matmul) -> Array:
        return jnp.concatenate([product(F, A[: len(F)]), A[len(F) :]])

    unknown = terms.unknown
    if unknown is not None:
        unknown = unknown._replace(regressors=rows(unknown.regressors, flushed_product))
    return Augmented(rows(terms.anchor), rows(terms.factor), unknown)


@jax.jit
def conditioned(terms: Augmented, linear: Linear, source: Spread) -> tuple[Augmented, Pass]:
    """The terms given `residual = H x + noise`, where `x` counts from the same point as the anchor.

    The last columns of the factor are `source.lower()` in the state's rows; the noise may depend on them.
    """
    rows, (m, n) = len(terms.anchor), linear.H.shape
    H, noise = jnp.pad(linear.H, ((0, 0), (0, rows - n))), linear.noise
    if linear.cross_cov is None:
        return _given(terms, Linear(H, noise, linear.residual))
    # The noise that the state explains becomes further rows.
    explained, _, noise, leak = linear.split(source)
    terms = with_rows(terms, jnp.pad(explained, ((0, 0), (terms.factor.shape[1] - n, 0))))
    H = jnp.concatenate([H, jnp.eye(m, dtype=H.dtype)], axis=1)
    terms, result = _given(terms, Linear(H, noise, linear.residual))
    leak = jnp.pad(leak, ((0, rows + m - n), (0, 0)))
    terms = _mapped(terms, jnp.eye(rows + m, dtype=H.dtype) - matmul(leak, H))
    terms = terms._replace(anchor=terms.anchor + matmul(leak, linear.residual))
    return first_rows(terms, rows), result


def _given(terms: Augmented, linear: Linear) -> tuple[Augmented, Pass]:
    linear = linear._replace(residual=linear.residual - matmul(linear.H, terms.anchor))

    def ordinary() -> tuple[Augmented, Pass]:
        factor, result = one_by_one(potter_step, terms.factor, total(terms.factor**2), linear)
        return terms._replace(factor=factor), result

    if terms.unknown is None:
        after, result = ordinary()
    else:
        live = in_any_member(terms.unknown.live)
        after, result = lax.cond(live, lambda: _with_unknowns(terms, linear), ordinary)
    return after._replace(anchor=terms.anchor + result.shift), result


def with_rows(terms: Augmented, factor: Array, regressors: Array | None = None) -> Augmented:
    """With further rows, whose anchor is zero."""
    if (unknown := terms.unknown) is not None:
        A = unknown.regressors
        more = jnp.zeros((len(factor), A.shape[1]), A.dtype) if regressors is None else regressors
        unknown = unknown._replace(regressors=jnp.concatenate([A, more]))
    anchor = jnp.pad(terms.anchor, (0, len(factor)))
    return Augmented(anchor, jnp.concatenate([terms.factor, factor]), unknown)


def first_rows(terms: Augmented, count: int) -> Augmented:
    if (unknown := terms.unknown) is not None:
        unknown = unknown._replace(regressors=unknown.regressors[:count])
    return Augmented(terms.anchor[:count], terms.factor[:count], unknown)


# The shift of the anchor, the factor, the regressors, and the evidence's root and sizes.
_State = tuple[Array, Array, Array, Array, Array]


def _with_unknowns(terms: Augmented, linear: Linear) -> tuple[Augmented, Pass]:
    unknown, variances = terms.unknown, total(terms.factor**2)
    assert unknown is not None
    H, residuals, noises, log_det = decorrelate(linear)

    def take_in(state: _State, item: tuple[Array, ...]) -> tuple[_State, tuple[Array, Array]]:
        (shift, L, A, _, _), (h, residual, r, floor) = state, item
        f, b, v = matmul(h, L), flushed_product(h, A), residual - matmul(h, shift)
        s = total(f * f) + r
        exact = (r == 0) & (s <= round_off(L) ** 0.5 * matmul(h * h, variances)) & jnp.any(b != 0)
        state, log_det = chosen_by(
            exact,
            _constrained(state, f, jnp.where(exact, b, 1), v),
            _regressed(state, h, b, v, jnp.where(exact, 1, r)),
        )
        return state, (log_det, exact | (s > floor))

    before = unknown.evidence
    start = jnp.zeros_like(variances), terms.factor, unknown.regressors, before.root, before.sizes
    items = H, residuals, noises, singular_floor(H, variances, noises)
    (shift, L, A, root, sizes), (logs, regular) = fold(take_in, start, items, unroll=False)
    after = Evidence.of(root, sizes)
    heard, nis, gained = jnp.any(H != 0), after.cost - before.cost, after.log_det - before.log_det
    # At a gap, round-off in solving again would be all that is left.
    gap = ~heard & jnp.all(residuals == 0)
    nis, gained = (x - lax.stop_gradient(jnp.where(gap, x, 0)) for x in (nis, gained))
    age = unknown.age + jnp.where(heard, jnp.where(gained < 1, 1, _STRONG), 0).astype(L.dtype)
    best = jnp.maximum(unknown.margin, after.margin)
    age, best = chosen_by(after.rank > before.rank, (0 * age, after.margin), (age, best))
    unknown = unknown._replace(regressors=A, evidence=after, age=age, margin=best)
    terms = Augmented(terms.anchor, L, unknown)
    return terms, Pass(shift, nis, log_det + total(logs) + gained, jnp.all(regular))


def _regressed(state: _State, h: Array, b: Array, v: Array, r: Array) -> tuple[_State, Array]:
    """The ordinary update given `d`. Its innovation, `v - b d`, is one more equation in `d`."""
    shift, L, A, root, sizes = state
    L, (gain, s) = potter_step(L, h, r)
    equation = jnp.concatenate([b, -v[None]]) / jnp.sqrt(s)
    root = triangularise(jnp.concatenate([root, equation[:, None]], axis=1))
    sizes = jnp.hypot(*lax.stop_gradient((sizes, matmul(jnp.abs(h), jnp.abs(A)) / jnp.sqrt(s))))
    return (shift + gain * v, L, _less(A, outer(gain, b)), root, sizes), jnp.log(s)


def _constrained(state: _State, f: Array, b: Array, v: Array) -> tuple[_State, Array]:
    """An exact reading `v = b d + f u`, with `f` at or near zero, fixes one direction of `d`.

    Then `d = p (v - f u) + turn d'`, where `turn` reflects `b` into one element of `d'` and drops it.
    The evidence thereby comes to speak of `u` too, which Potter's formula takes in.
    """
    shift, L, A, root, sizes = state
    largest = lax.stop_gradient(jnp.max(jnp.abs(b)))
    b = b / largest
    length, spent = jnp.sqrt(total(b * b)), jnp.arange(len(b)) == jnp.argmax(jnp.abs(b))
    # Any `p` with `b p = 1` will do. One that turned with `b` would have slopes that depend on units.
    p, mirror = lax.stop_gradient(b), b + jnp.where(spent, jnp.sign(b) * length, 0)
    p = p / (largest * matmul(b, p))
    turn = diagonal_matrix(jnp.ones_like(b)) - outer(mirror, 2 * mirror / total(mirror**2))
    turn = jnp.where(spent[None, :], 0, turn)
    along, c = matmul(A, p), -matmul(p, root[:-1])
    root = jnp.concatenate([matmul(turn.T, root[:-1]), (root[-1] - v * c)[None]])
    sizes = lax.stop_gradient(matmul(jnp.abs(turn.T), sizes))
    L = L - outer(along, f)
    s, strength, Lf, pull = total(f * f), total(c * c), matmul(L, f), matmul(root, c)
    w = 1 + s * strength
    shift = shift + along * v - Lf * pull[-1] / w
    A = _less(flushed_product(A, turn), outer(Lf, pull[:-1] / w))
    L = L - outer(Lf, f) * strength / (w + jnp.sqrt(w))
    root = root - outer(pull, c) * s / (w + jnp.sqrt(w))
    return (shift, L, A, root, sizes), 2 * jnp.log(largest * length) + jnp.log(w)


def _less(A: Array, B: Array) -> Array:
    return flushed(A - B, jnp.abs(A))

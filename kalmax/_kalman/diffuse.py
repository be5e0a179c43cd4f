"""The information form, which can start from a flat prior.

It is de Jong's augmented filter: what is unknown rides as regressors beside a square-root filter, and
readings give square-root information on it. The square-root filter's own mean is called the anchor. See
de Jong (1991), and Durbin and Koopman (2012), section 5.7.

Every step acts on columns, so a smoother can add rows for whatever else it wants to follow. The state
is the first `n` of them.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._base.spaces import AbstractSpace, Euclidean
from .._distributions.belief import with_mean
from .._distributions.gaussian import gaussian
from .._distributions.information import (
    AugmentedState,
    DiffusePart,
    Information,
    augmented_state,
    information,
    may_be_flat,
    running_state,
    with_running_state,
)
from .._jax.loops import fold, in_any_member
from .._jax.trees import tree_where
from .._linalg import (
    LazyCovariance,
    SquareRootInformation,
    diagonal,
    diagonal_matrix,
    flushed,
    flushed_product,
    gram,
    invert_lower,
    matmul,
    orthogonalise,
    outer,
    round_off,
    total,
    triangularise,
)
from .forms.base import AbstractForm, Correction, LinearizedMeasurement, singular_floor
from .forms.potter import potter_step
from .forms.scalars import SequentialUpdate, decorrelate, nan_if_singular, one_by_one

# A reading that adds more than 1 to the evidence's log-determinant counts this much towards its age.
_STRONG = 0.125
# Evidence is folded in once its columns have drawn this much closer together than they have been.
_DECLINE = 0.01


class InformationForm(AbstractForm):
    factored: ClassVar[bool] = True
    serial: ClassVar[bool] = True
    subtracts: ClassVar[bool] = True
    takes_cross_cov: ClassVar[bool] = True

    def pack(self, mean: Float[Array, " size"], cov: LazyCovariance) -> Information:
        L, A = cov.factor(), cov.unbounded
        return information(gaussian(mean, L, "lower"), A, _information(L, A))

    def holds(self, belief: Any) -> bool:
        fresh = may_be_flat(belief) and running_state(belief) is None
        return isinstance(belief, Information) and not fresh

    def adopt(self, belief: Any) -> Information:
        if self.holds(belief) or not isinstance(belief, Information):
            return super().adopt(belief)
        return self.centred(self._of(augmented_state(belief)), Euclidean())

    def predict(self, belief: Information, mean: Array, F: Array, Q: LazyCovariance) -> Information:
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


def folded(terms: AugmentedState, n: int) -> AugmentedState:
    """Move what is known of `d` into the factor, which gains `n` columns, if the time has come.

    That loses nothing once the state is determined, but for round-off: the first readings may barely
    tell the unknowns apart, so it waits until further ones add little.
    """
    if (unknown := terms.unknown) is None:
        return terms
    cov = unknown.covariance()
    assert cov.unbounded is not None
    left = jnp.any(cov.unbounded[:n] != 0)
    due = (~left & (unknown.age > n)) | (unknown.evidence.margin < _DECLINE * unknown.margin)
    rest = DiffusePart.of(cov.unbounded)._replace(live=left)
    anchor = terms.anchor + jnp.where(due, unknown.offset(), 0)
    factor = jnp.concatenate([terms.factor, jnp.where(due, cov.columns(), 0)], axis=1)
    return AugmentedState(anchor, factor, tree_where(due, rest, unknown))


def moved(terms: AugmentedState, F: Float[Array, "n n"]) -> AugmentedState:
    """After the transition `F`, but before its noise."""
    if (unknown := terms.unknown) is not None:
        # An element that is determined stays so, though its regressors fade until they are round-off.
        unbounded = unknown.covariance().unbounded
        assert unbounded is not None
        reached = jnp.any(flushed_product(F, unbounded[: len(F)]) != 0, axis=1)
        terms = terms._replace(unknown=unknown._replace(reached=reached))
    return _mapped(terms, F)


def _mapped(terms: AugmentedState, F: Float[Array, "k k"]) -> AugmentedState:
    """With `F` applied to the first rows."""

    def rows(A: Array, product: Callable[[Array, Array], Array] = matmul) -> Array:
        return jnp.concatenate([product(F, A[: len(F)]), A[len(F) :]])

    unknown = terms.unknown
    if unknown is not None:
        unknown = unknown._replace(regressors=rows(unknown.regressors, flushed_product))
    return AugmentedState(rows(terms.anchor), rows(terms.factor), unknown)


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


# The shift of the anchor, the factor, the regressors, and the evidence's root and sizes.
_State = tuple[Array, Array, Array, Array, Array]


def _with_unknowns(
    terms: AugmentedState, linear: LinearizedMeasurement
) -> tuple[AugmentedState, SequentialUpdate]:
    unknown, variances = terms.unknown, total(terms.factor**2)
    assert unknown is not None
    H, residuals, noises, log_det = decorrelate(linear)

    def take_in(state: _State, item: tuple[Array, ...]) -> tuple[_State, tuple[Array, Array]]:
        (shift, L, A, _, _), (h, residual, r, floor) = state, item
        f, b, v = matmul(h, L), flushed_product(h, A), residual - matmul(h, shift)
        s = total(f * f) + r
        exact = (r == 0) & (s <= round_off(L) ** 0.5 * matmul(h * h, variances)) & jnp.any(b != 0)
        state, log_det = tree_where(
            exact,
            _constrained(state, f, jnp.where(exact, b, 1), v),
            _regressed(state, h, b, v, jnp.where(exact, 1, r)),
        )
        return state, (log_det, exact | (s > floor))

    before = unknown.evidence
    start = jnp.zeros_like(variances), terms.factor, unknown.regressors, before.root, before.sizes
    items = H, residuals, noises, singular_floor(H, variances, noises)
    (shift, L, A, root, sizes), (logs, regular) = fold(take_in, start, items, unroll=False)
    after = SquareRootInformation.of(root, sizes)
    heard, nis, gained = jnp.any(H != 0), after.cost - before.cost, after.log_det - before.log_det
    # At a gap, round-off in solving again would be all that is left.
    gap = ~heard & jnp.all(residuals == 0)
    nis, gained = (x - lax.stop_gradient(jnp.where(gap, x, 0)) for x in (nis, gained))
    age = unknown.age + jnp.where(heard, jnp.where(gained < 1, 1, _STRONG), 0).astype(L.dtype)
    best = jnp.maximum(unknown.margin, after.margin)
    age, best = tree_where(after.rank > before.rank, (0 * age, after.margin), (age, best))
    unknown = unknown._replace(regressors=A, evidence=after, age=age, margin=best)
    terms = AugmentedState(terms.anchor, L, unknown)
    return terms, SequentialUpdate(shift, nis, log_det + total(logs) + gained, jnp.all(regular))


def _regressed(state: _State, h: Array, b: Array, v: Array, r: Array) -> tuple[_State, Array]:
    """The ordinary update given `d`. Its innovation, `v - b d`, is one more equation in `d`."""
    shift, L, A, root, sizes = state
    L, (gain, s) = potter_step(L, h, r)
    equation = jnp.concatenate([b, -v[None]]) / jnp.sqrt(s)
    root = triangularise(jnp.concatenate([root, equation[:, None]], axis=1))
    sizes = jnp.hypot(*lax.stop_gradient((sizes, matmul(jnp.abs(h), jnp.abs(A)) / jnp.sqrt(s))))
    A = flushed(A - outer(gain, b), jnp.abs(A))
    return (shift + gain * v, L, A, root, sizes), jnp.log(s)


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
    A = flushed_product(A, turn)
    A = flushed(A - outer(Lf, pull[:-1] / w), jnp.abs(A))
    L = L - outer(Lf, f) * strength / (w + jnp.sqrt(w))
    root = root - outer(pull, c) * s / (w + jnp.sqrt(w))
    return (shift, L, A, root, sizes), 2 * jnp.log(largest * length) + jnp.log(w)

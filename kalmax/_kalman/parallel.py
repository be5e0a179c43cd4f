"""Filtering and smoothing by associative scans (Sarkka and Garcia-Fernandez, 2021).

A scan finds each row's filtered moments. Everything else that a result holds then follows from the
usual row function, applied to all rows at once.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._distributions.belief import AbstractBelief, with_mean
from .._distributions.gaussian import Gaussian, gaussian
from .._engine.compiled import compiled
from .._engine.forward import Record, gathered
from .._engine.results import FilterResult
from .._engine.row import RowModel
from .._engine.run import Run
from .._failures.causes import Cause
from .._failures.status import Status, fail_unless, first_failure, with_failure
from .._jax.trees import take, tree_where
from .._linalg import LazyCovariance, diagonal, gram, matmul, round_off, sandwich, symmetrise
from .._model.model import refuse_adaptive_noise, sensors_of
from .._spaces.spaces import AbstractSpace, is_flat, resets
from .algorithm import KalmanAlgorithm, is_plain_linear
from .backward_pass import Smoothed, prepended
from .forms.base import LinearizedMeasurement, joseph
from .forms.covariance import kalman_gain
from .measurement import linearize
from .round_off import RoundOff
from .rts import BackwardTransition, RTSSmoother
from .suboptimal_gain import fixed_gain

# How far the scan and a row's own step may differ, as a share of a deviation or of a variance.
_AGREEMENT = 0.02
_IN_TURN = (
    "Its effect on a row depends on the belief before it, in a way that no scan can compose. Use "
    "parallel=False."
)


class ScanElement(NamedTuple):
    """Over some rows: the last state is `N(A x + b, C)` given the state `x` before them and their
    readings, which give `x` the information `(vector, J)`."""

    A: Float[Array, "n n"]
    b: Float[Array, " n"]
    C: Float[Array, "n n"]
    vector: Float[Array, " n"]
    J: Float[Array, "n n"]


def check_parallel(run: Run, iterated: bool) -> None:
    """Refuse whatever makes one row's step depend on the belief before it."""
    model = run.model
    kalman = run.algorithm
    if kalman.form.factored:
        raise ValueError(
            'parallel=True needs form="covariance" or "sequential", and a Gaussian prior. Its scans '
            "combine covariance matrices, which hold no flat prior and lose the digits that a factor keeps."
        )
    if not iterated and not is_plain_linear(model):
        raise ValueError(
            "parallel=True needs a linear model without angles, or smooth with iterations above 1: "
            "where to linearise a row depends on the belief before it."
        )
    refuse_adaptive_noise(model, "parallel=True", _IN_TURN)
    if resets(run.space):
        raise ValueError(f"parallel=True supports no Quaternion(reset=True). {_IN_TURN}")
    edited = any(s.gate is not None or s.underweight for s in sensors_of(model).values())
    if edited or kalman.consider:
        raise ValueError(f"parallel=True supports no gate, underweight or consider. {_IN_TURN}")


@compiled
def run_parallel_filter(run: Run) -> FilterResult:
    check_parallel(run, False)
    run, status = run.prepare()

    def filter_row(carry: tuple[Gaussian, RoundOff, None], row: RowModel, _: None) -> Any:
        step = row.algorithm.filter_row(*carry[:2], row)
        return None, step.result.code, (Record.of(row.algorithm, step.predicted, step.result), None)

    return _at_once(run, status, None, run.algorithm, filter_row)[0]


def forward_at_once(
    run: Run, status: Status, about: Any = None
) -> tuple[FilterResult, BackwardTransition]:
    """The result of `RTSSmoother.forward`."""
    smoother = RTSSmoother(run)
    return _at_once(run, status, about, smoother.kalman, smoother.filter_row)


def _at_once(
    run: Run, status: Status, about: Any, kalman: KalmanAlgorithm, filter_row: Callable[..., Any]
) -> tuple[FilterResult, Any]:
    prior, status = run.start(status)
    space, indices = run.space, jnp.arange(run.timeline.length, dtype=jnp.int32)

    def scanned(before: AbstractBelief, at: Any) -> tuple[Any, Array]:
        linear_row = functools.partial(_linear_row, run, kalman, prior)
        rows = jax.vmap(linear_row)(indices, run.columns(), before, at)
        elements, regular = _scan(rows, kalman.fading)
        return gaussian(jax.vmap(space.add)(at.mean, elements.b), elements.C), regular

    def recentred(last: tuple[Any, Array], _: None) -> tuple[tuple[Any, Array], None]:
        means = jnp.nan_to_num(lax.stop_gradient(last[0].mean), posinf=0, neginf=0)
        at = jax.vmap(with_mean, (None, 0))(prior, means)
        return scanned(prepended(prior, take(at, slice(-1))), at), None

    if about is None:
        # Round-off grows with the distance from the centre, so a second scan centres on the first.
        means = jnp.broadcast_to(prior.mean, (len(indices), len(prior.mean)))
        start = gaussian(means, jax.vmap(lambda _: prior.cov)(indices)), indices < 0
        beliefs, regular = lax.scan(recentred, start, length=2)[0]
    else:
        beliefs, regular = scanned(*about)

    def one_row(
        index: Array, columns: PyTree, belief: AbstractBelief, about: Any, regular: Array
    ) -> Any:
        carry = belief, RoundOff.of(belief), None
        _, code, kept = filter_row(carry, run.at(index, columns), about)
        return first_failure(code, fail_unless(regular, Cause.PARALLEL)), kept

    earlier = prepended(prior, take(beliefs, slice(-1)))
    codes, (records, steps) = jax.vmap(one_row)(indices, run.columns(), earlier, about, regular)
    agreed = fail_unless(_agree(space, beliefs, records), Cause.SCAN)
    first = jnp.argmax((codes := jnp.asarray(first_failure(codes, agreed))) != 0)
    status = with_failure(status, codes[first], first)
    return gathered(run, take(records.belief, -1), status, records), steps


def _agree(space: AbstractSpace, scanned: Any, records: Record) -> Bool[Array, " T"]:
    """Whether each row's own step, from the scan's belief before it, leads to the scan's belief."""
    stacks = scanned, records.belief, records.predicted
    ours, theirs, widest = (jnp.abs(jax.vmap(diagonal)(each.cov)) for each in stacks)
    mean, widest, slack = records.belief.mean, jnp.nanmax(widest, axis=0), 16 * round_off(ours)
    size = jnp.nanmax(jnp.abs(mean), axis=0 if is_flat(space) else None) + jnp.sqrt(widest)
    apart = jnp.abs(jax.vmap(space.subtract)(scanned.mean, mean))
    means = apart <= _AGREEMENT * jnp.sqrt(theirs) + slack * size
    return jnp.all(means & (jnp.abs(ours - theirs) <= _AGREEMENT * theirs + slack * widest), axis=1)


class _LinearRow(NamedTuple):
    """`x' = F x + b + w`, and a reading of `x'`, in tangent coordinates at their linearisation points."""

    F: Float[Array, "n n"]
    b: Float[Array, " n"]
    Q: Float[Array, "n n"]
    reading: LinearizedMeasurement
    gain: Float[Array, "n m"] | None  # if it is known ahead

    def kalman_gain(self) -> tuple[Float[Array, "n m"], Float[Array, "m m"]]:
        """The gain given `x`, and the whitener of that innovation."""
        H, R, _, C = self.reading
        if C is None:
            return kalman_gain(self.Q, H, R.matrix())[:2]
        # The innovation is an exact reading of both noises together.
        both = jnp.block([[self.Q, C], [C.T, R.matrix()]])
        identity = jnp.eye(len(H), dtype=H.dtype)
        K, W, _ = kalman_gain(both, jnp.hstack([H, identity]), 0 * identity)
        return K[: len(C)], W

    def element(self) -> ScanElement:
        H, R, residual, C = self.reading
        residual = residual - matmul(H, self.b)
        HF = matmul(H, self.F)
        if self.gain is None:
            K, W = self.kalman_gain()
        else:  # A gain that is given takes no account of what the reading says of `x`.
            K = self.gain
            W = jnp.zeros((len(H), len(H)), H.dtype)
        cov = joseph(LazyCovariance.of(self.Q), K, H, R).matrix()
        if C is not None:
            cov -= 2 * matmul(C - matmul(K, matmul(H, C)), K.T)
        seen = matmul(W, HF).T
        A = self.F - matmul(K, HF)
        b = self.b + matmul(K, residual)
        return ScanElement(A, b, symmetrise(cov), matmul(seen, matmul(W, residual)), gram(seen))


def _linear_row(
    run: Run,
    kalman: KalmanAlgorithm,
    prior: Gaussian,
    index: Array,
    columns: PyTree,
    before: AbstractBelief,
    at: Gaussian,
) -> _LinearRow:
    """The first row takes in the prior, and so depends on no earlier state."""
    row = run.at(index, columns)
    space = run.space
    unfaded = dataclasses.replace(row.algorithm, fading=1.0)
    value, F, noise = unfaded.moved(before, row, before)[1]
    b = space.subtract(value, at.mean)
    Q = noise.matrix()
    faded = jnp.where(row.moved, kalman.fading * F, F)
    first = b + matmul(F, space.subtract(prior.mean, before.mean)), sandwich(faded, prior.cov) + Q
    F, b, Q = tree_where(index == 0, (0 * F, *first), (F, b, Q))
    joint = row.joint(row.readings(at.mean), at.mean)
    reading = linearize(row.algorithm.rule, joint, at, at, row).masked(joint.present)
    K = None
    if not kalman.optimal:
        K = fixed_gain(row.algorithm.fixed_gain, row.model, at, reading)
        K = jnp.where(joint.mask[None, :], K, 0)
    return _LinearRow(F, b, Q, reading, K)


def _scan(rows: _LinearRow, fading: float) -> tuple[ScanElement, Bool[Array, " T"]]:
    """Each row's filtered moments, as `b` and `C`; and whether the row's element is regular."""

    def scanned(rows: _LinearRow) -> tuple[ScanElement, Array]:
        elements = jax.vmap(_LinearRow.element)(rows)
        regular = jnp.isfinite(elements.J).all(axis=(1, 2))
        return lax.associative_scan(jax.vmap(joined), elements), regular

    if fading == 1:
        return scanned(rows)
    # Fading speeds up the covariances alone. Those give the gains, and the gains give the means.
    F = fading * rows.F
    faded, regular = scanned(rows._replace(F=F))
    if rows.gain is None:
        predicted = jax.vmap(sandwich)(F, jnp.roll(faded.C, 1, axis=0)) + rows.Q
        rows = rows._replace(gain=jax.vmap(_LinearRow.kalman_gain)(rows._replace(Q=predicted))[0])
    return scanned(rows)[0]._replace(C=faded.C), regular


def joined(first: ScanElement, second: ScanElement) -> ScanElement:
    M = jnp.linalg.inv(jnp.eye(len(first.b), dtype=first.b.dtype) + matmul(first.C, second.J))
    onward, back = matmul(second.A, M), matmul(M, first.A).T
    return ScanElement(
        matmul(onward, first.A),
        matmul(onward, first.b + matmul(first.C, second.vector)) + second.b,
        symmetrise(matmul(matmul(onward, first.C), second.A.T)) + second.C,
        matmul(back, second.vector - matmul(second.J, first.b)) + first.vector,
        symmetrise(matmul(matmul(back, second.J), first.A)) + first.J,
    )


def backward_at_once(run: Run, filtered: FilterResult, steps: BackwardTransition) -> Smoothed:
    """The result of `RTSSmoother.backward`, in tangent coordinates at the filtered means."""
    space, last = run.space, filtered.final

    def link(back: BackwardTransition, mean: Array) -> tuple[Array, Array, Array]:
        return back.gain, back.shift(space, mean), back.noise.matrix()

    def composed(later: tuple[Array, ...], earlier: tuple[Array, ...]) -> tuple[Array, ...]:
        (G, shift, P), (G2, shift2, P2) = earlier, later
        return matmul(G, G2), matmul(G, shift2) + shift, symmetrise(sandwich(G, P2)) + P

    end = jnp.zeros_like(last.cov), jnp.zeros_like(last.cov[0]), last.cov
    links = jax.vmap(link)(steps, filtered.mean)
    links = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), links, end)
    _, shifts, covs = lax.associative_scan(jax.vmap(composed), links, reverse=True)
    means = jax.vmap(space.add)(jnp.concatenate([steps.mean, last.mean[None]]), shifts)
    beliefs, cross = gaussian(means, covs), jax.vmap(matmul)(covs[1:], steps.gain.mT)
    return Smoothed(take(beliefs, 0), take(beliefs, slice(1, None)), cross, filtered)

"""A square-root smoother. It inverts nothing, so that a singular prediction does it no harm.

Each filtered state is `anchor + factor u + regressors d`, in a standard normal `u` and the unknowns `d`
of a flat prior. The square-root filter only ever mixes the columns of these. Followed as further rows,
one row's `(u, d)` therefore come out in terms of the next row's, and the backward pass stays in those
coordinates. See Park and Kailath (1995), and Gibbs (2011).
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._distributions.belief import AbstractBelief, lazy_cov, normals
from .._distributions.information import AugmentedState, Information, Reach, augmented_state
from .._engine.results import FilterResult
from .._engine.row import STORED_SIZE, RowModel
from .._failures.causes import Cause
from .._failures.status import Status, fail_unless, with_failure, with_flags
from .._jax.trees import take
from .._linalg import (
    Echelon,
    LazyCovariance,
    flushed_product,
    invert_lower,
    matmul,
    null_terms,
    split_off,
    total,
    triangularise,
    with_infinities,
)
from .._model.noisy_function import Linearization
from .._spaces.spaces import AbstractSpace, curved_elements, is_flat, reset_jacobian
from .algorithm import KalmanAlgorithm, KalmanStep
from .backward_pass import AbstractSmoother, Smoothed, drawn_backward
from .forms import FORMS, diffuse
from .forms.base import LinearizedMeasurement
from .forms.collapse import folded
from .forms.scalars import decorrelate
from .round_off import LOST, noise_floor, reads_exactly

_BACKWARD_BLUR = 16


class WhitenedBelief(NamedTuple):
    """A belief about `(u, d)`."""

    mean: Float[Array, " k"]
    factor: Float[Array, "k k"]
    unknown: Float[Array, "k n"] | None
    terms: Float[Array, " k"] | None  # under a flat prior, the size of what went into each variance


class Chart(NamedTuple):
    """One row's state, as `anchor + axes (u, d)`."""

    anchor: Float[Array, " size"]
    axes: Float[Array, "n k"]
    reach: Reach | None  # of unknown directions
    rebased: Bool[Array, ""] | None  # whether they have been given new coordinates

    @staticmethod
    def of(terms: AugmentedState) -> "Chart":
        unknown = terms.unknown
        if unknown is None:
            return Chart(terms.anchor, terms.factor, None, None)
        # The backward pass adds its own round-off, over many rows.
        reach = unknown.reach()._replace(blur=_BACKWARD_BLUR * unknown.blur)
        return Chart(terms.anchor, _side_by_side(terms), reach, unknown.basis.any())

    def point(self, space: AbstractSpace, at: Float[Array, " k"]) -> Float[Array, " size"]:
        return space.add(self.anchor, matmul(self.axes, at))

    def about(self, space: AbstractSpace, at: Float[Array, " k"]) -> "Chart":
        """With the axes that give a covariance about this point."""
        G = reset_jacobian(space, matmul(self.axes, at))
        return self if G is None else self._replace(axes=matmul(G, self.axes))

    def covariance(self, belief: WhitenedBelief) -> LazyCovariance:
        cov = LazyCovariance.of_columns(matmul(self.axes, belief.factor))
        if self.reach is None or belief.unknown is None:
            return cov
        n = len(self.axes)
        return cov.with_unbounded(self.reach.of(self.axes[:, n:], belief.unknown[n:]))


class SquareRootStep(NamedTuple):
    """`(u, d) = offset + gain (u', d') + noise e`, given the next row's and the data up to that row."""

    before: Chart
    after: Chart
    offset: Float[Array, " k"]
    gain: Float[Array, "k k"]
    noise: Float[Array, "k _"]
    filtered: WhitenedBelief  # the next row's
    floor: Float[Array, " n"]  # see `round_off.noise_floor`
    predicted: Float[Array, " size"] | None  # where the space is curved
    unreset: Float[Array, "n n"] | None  # the next row's axes about that prediction, if they differ

    def mean(self, space: AbstractSpace, later: Float[Array, " k"]) -> Float[Array, " k"]:
        """The mean at the row before, given a point at this one."""
        if self.predicted is not None:
            # The transition was linearised at the prediction, and two moves from there do not add up.
            (anchor, axes), n = self.after[:2], len(self.floor)
            moved = space.subtract(anchor, self.predicted)
            axes = axes if self.unreset is None else self.unreset
            added = moved + matmul(axes, later)
            true = space.subtract(self.after.point(space, later), self.predicted)
            missed = jnp.where(curved_elements(space, n), true - added, 0)
            later += jnp.pad(matmul(invert_lower(axes[:, :n]), missed), (0, len(later) - n))
        return self.offset + matmul(self.gain, later)

    def smooth(
        self, space: AbstractSpace, later: WhitenedBelief
    ) -> tuple[WhitenedBelief, Float[Array, "n n"]]:
        """The belief at the row before, and the covariance of this row's state with that one's."""
        carried = matmul(self.gain, later.factor)
        factor = triangularise(jnp.concatenate([carried, self.noise], axis=1), 0)
        earlier = WhitenedBelief(self.mean(space, later.mean), factor, None, None)
        if later.unknown is not None:
            earlier = self._with_undetermined(earlier, later.unknown)
            terms = lax.stop_gradient(matmul(self.gain**2, total(later.factor**2)))
            earlier = earlier._replace(terms=terms)
        after, before = self.after.about(space, later.mean), self.before.about(space, earlier.mean)
        cross = matmul(matmul(after.axes, later.factor), matmul(before.axes, carried).T)
        left = self.after.covariance(later).unbounded
        if left is not None and later.unknown is not None:
            same_columns = earlier._replace(unknown=flushed_product(self.gain, later.unknown))
            right = self.before.covariance(same_columns).unbounded
            assert right is not None
            cross = with_infinities(cross, left, right)
        return earlier, cross

    def _with_undetermined(
        self, earlier: WhitenedBelief, later: Float[Array, "k n"]
    ) -> WhitenedBelief:
        """With the directions that no reading reaches, from those at this row."""
        assert self.after.reach is not None and self.after.rebased is not None
        n = later.shape[1]
        gain, later = lax.stop_gradient((self.gain[n:, n:], later[n:]))
        terms = self.after.reach.blur * matmul(
            jnp.abs(gain), null_terms(self.after.reach.spill, later)
        )
        echelon = Echelon.of(matmul(gain, later), terms)
        unknown = jnp.pad(echelon.held_to(later)[0].basis, ((n, 0), (0, 0)))
        # What lies along them means nothing, and would grow without bound if they decay.
        along = jnp.pad(matmul(echelon.basis, echelon.pivots), ((n, 0), (n, 0)))
        along = jnp.where(self.after.rebased, along, 0)
        mean, factor = (x - matmul(along, x) for x in earlier[:2])
        return WhitenedBelief(mean, factor, unknown, None)

    def draw(self, key: PRNGKeyArray, space: AbstractSpace, later: Float[Array, " k"]) -> Array:
        noise = matmul(self.noise, normals(key, self.noise.shape[1:], later.dtype))
        return self.mean(space, later) + noise


@functools.partial(jax.jit, static_argnums=(3, 4))
def _with_coordinates(
    terms: AugmentedState,
    move: Linearization,
    reading: LinearizedMeasurement,
    recentre: bool,
    drawing: bool,
) -> tuple[AugmentedState, tuple[Array, Array, Array], Float[Array, " n"]]:
    """The next row's terms; the offset, gain and noise of the step back; and its floor.

    With `recentre`, the anchor is kept at the mean, as the method keeps its own. A draw depends on
    the factor itself, so for `drawing` its tangent is kept triangular.
    """
    n, dtype = len(terms.factor), terms.factor.dtype
    identity, zeros = jnp.eye(n, dtype=dtype), jnp.zeros((n, n), dtype)
    terms = diffuse.with_rows(terms, identity)
    if terms.unknown is not None:
        terms = diffuse.with_rows(terms, zeros, identity)
    terms = diffuse.moved(folded(terms, n), move.slope)
    k = len(terms.anchor) - n
    noise = move.noise.columns() if reading.cross_cov is None else move.noise.factor()
    terms = terms._replace(
        anchor=terms.anchor + jnp.pad(move.value, (0, k)),
        factor=jnp.concatenate([terms.factor, jnp.pad(noise, ((0, k), (0, 0)))], axis=1),
    )
    terms = diffuse.conditioned(terms, reading, move.noise)[0]
    if recentre and (unknown := terms.unknown) is not None:
        centred = unknown._replace(evidence=unknown.evidence.recentred())
        terms = AugmentedState(terms.anchor + unknown.offset(), terms.factor, centred)
    factor, gain, rest = split_off(terms.factor[:n], terms.factor[n:], None if drawing else 0)
    terms = terms._replace(factor=jnp.concatenate([factor, gain]))
    H, _, noises, _ = decorrelate(reading)
    back = terms.anchor[n:], _side_by_side(terms)[n:], rest
    floor = jnp.where(reads_exactly(H, noises), noise_floor(move.slope, move.noise.variances()), 0)
    return diffuse.first_rows(terms, n), back, floor


def _side_by_side(terms: AugmentedState) -> Float[Array, "rows k"]:
    if terms.unknown is None:
        return terms.factor
    return jnp.concatenate([terms.factor, terms.unknown.regressors], axis=1)


def _filtered(terms: AugmentedState) -> WhitenedBelief:
    n = len(terms.factor)
    identity = jnp.eye(n, dtype=terms.factor.dtype)
    if terms.unknown is None:
        return WhitenedBelief(jnp.zeros_like(identity[0]), identity, None, None)
    evidence, zeros = terms.unknown.evidence, jnp.zeros_like(identity)
    factor = jnp.block([[identity, zeros], [zeros, evidence.factor]])
    unknown = jnp.concatenate([zeros, evidence.null])
    return WhitenedBelief(
        jnp.pad(evidence.estimate, (n, 0)), factor, unknown, lax.stop_gradient(total(factor**2))
    )


class SquareRootSmoother(AbstractSmoother):
    """The square-root smoother, which runs beside the method's own filter in any form."""

    def filtering(self, kalman: KalmanAlgorithm) -> KalmanAlgorithm:
        """Sigma points are drawn from a factor. That of a singular matrix gives slopes of half the digits."""
        kalman = super().filtering(kalman)
        short = all(y.shape[1] <= STORED_SIZE for y in self.run.ys.values())  # so reports are alike
        if kalman.rule.local or kalman.form.factored or self.run.model.linear or not short:
            return kalman
        return dataclasses.replace(kalman, form=FORMS["sqrt"])

    def start(self, belief: AbstractBelief) -> AugmentedState:
        if isinstance(belief := self.kalman.anchored(self.run.model, belief), Information):
            return augmented_state(belief)
        cov = lazy_cov(belief).rooted()
        return AugmentedState(belief.mean, cov.lower() if self.drawing else cov.factor(), None)

    def step_back(
        self, own: Any, before: AbstractBelief, step: KalmanStep, row: RowModel
    ) -> tuple[Any, Any]:
        """Filter the row again, on the linear model that the method made of it.

        That is `x' = move.value + F (x - start) + noise`, and a residual measured from `predicted`.
        """
        space, model = self.space, row.model
        start, predicted = (self.kalman.anchored(model, x).mean for x in (before, step.predicted))
        terms = own._replace(anchor=space.subtract(own.anchor, start))
        move = step.move._replace(value=space.subtract(step.move.value, predicted))
        linear = move, _stacked(step.readings), self.kalman.recentres(model), self.drawing
        after, (offset, gain, noise), floor = _with_coordinates(terms, *linear)
        unreset = None
        if (G := reset_jacobian(space, after.anchor)) is not None:
            unreset, after = after.factor, after._replace(factor=matmul(G, after.factor))
        after = after._replace(anchor=space.add(predicted, after.anchor))
        rest = _filtered(after), floor, None if is_flat(space) else predicted, unreset
        return after, SquareRootStep(Chart.of(own), Chart.of(after), offset, gain, noise, *rest)

    def is_safe(self, result: Smoothed, steps: SquareRootStep) -> bool:
        return True

    def status(self, result: Smoothed, steps: SquareRootStep) -> Status:
        """WhitenedBelief are rounded in proportion to the filtered deviations that scale them."""
        n = steps.floor.shape[1]
        wide = jnp.sum(steps.after.axes[:, :, :n] ** 2, axis=2)
        if result.terms is not None:
            wide = jnp.maximum(wide, result.terms)
        narrow = jnp.diagonal(result.beliefs.cov, axis1=1, axis2=2)
        floor = jnp.max(steps.floor[min(1, len(wide) - 1) :], axis=0)  # Row 0 may add no noise.
        errors = (6 * float(jnp.finfo(wide.dtype).eps) / LOST) ** 2 * wide
        lost = jnp.any(errors > narrow + narrow[-1] + floor, axis=1)
        code = fail_unless(~lost.any(), Cause.ROUND_OFF)
        status = with_failure(result.filtered.status, code, jnp.argmax(lost))
        return with_flags(status, self.run.flags)

    def terms(self, step: SquareRootStep, carried: WhitenedBelief) -> Float[Array, " n"] | None:
        """Going back through a gap, a flat mode that decays grows, and can swamp the other elements."""
        return None if carried.terms is None else matmul(step.after.axes**2, carried.terms)

    def carried(self, filtered: FilterResult, steps: SquareRootStep) -> WhitenedBelief:
        return steps.filtered

    def last(self, belief: AbstractBelief, own: AugmentedState) -> WhitenedBelief:
        return _filtered(own)

    def belief(self, step: SquareRootStep, carried: WhitenedBelief, earlier: bool = False) -> Any:
        chart = step.before if earlier else step.after
        mean = chart.point(self.space, carried.mean)
        return self.kalman.form.pack(
            mean, chart.about(self.space, carried.mean).covariance(carried)
        )

    def path(self, keys: PRNGKeyArray, filtered: FilterResult, steps: SquareRootStep) -> Array:
        mean, factor = take(steps.filtered, -1)[:2]
        last = mean + matmul(factor, normals(keys[0], mean.shape, mean.dtype))
        points = drawn_backward(self.space, last, keys, steps)
        return jax.vmap(lambda chart, at: chart.point(self.space, at))(steps.after, points)


def _stacked(readings: list[LinearizedMeasurement]) -> LinearizedMeasurement:
    if len(readings) == 1:
        return readings[0]
    H, R, _, _ = stack = LinearizedMeasurement.stack(readings)
    return stack.masked(jnp.any(H != 0, axis=1) | (R.variances() > 0))  # the silent

"""The Kalman filter's measurement update.

    H, R  from the rule:  h(x) + v = h(m-) + H (x - m-) + noise,  with noise ~ N(0, R)
    r = y - h(m-)                                  the innovation
    S = H P- H' + R                                its covariance
    K = P- H' S^-1                                 the Kalman gain
    m = m- + K r
    P = (I - K H) P- (I - K H)' + K R K'           Joseph's form

The last four lines belong to the form: `forms/covariance.py` computes them from the matrix, and the
other forms reach the same belief through factors.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._distributions.belief import lazy_cov, with_mean
from .._engine.row import RowModel, UpdateResult
from .._failures.status import first_failure
from .._jax.loops import fold, in_any_member
from .._jax.trees import run_if, tree_full
from .._model.joint import JointReading, are_independent
from .._model.model import has_named_sensors
from .._spaces.spaces import Euclidean
from .failures import resolution_failure, update_failure
from .forms.base import AbstractForm, Belief, Correction, LinearizedMeasurement
from .measurement import Estimate, Pending, Prior, innovation_reports, linearize
from .rules.base import AbstractRule
from .stages import edits_of

Gain = Callable[[Belief, LinearizedMeasurement], Float[Array, "n m"]]
"""A gain other than Kalman's."""


class _Pass(NamedTuple):
    """One pass of an iterated update."""

    correction: Correction
    linear: LinearizedMeasurement
    log_likelihood: Float[Array, ""] | None  # see `Pending`
    shift: Float[Array, " n"]  # from the prediction to where it linearised


class Update(NamedTuple):
    """The update of one prediction, in one row."""

    rule: AbstractRule
    form: AbstractForm
    predicted: Belief
    row: RowModel
    about: Belief | None = None  # a belief to linearise under, if not the prediction
    gain: Gain | None = None
    iterations: int = 1
    damping: float = 0.0

    def run(self) -> tuple[UpdateResult, list[LinearizedMeasurement]]:
        """The belief given the row's readings, and those readings as they were conditioned on."""
        predicted, row = self.predicted, self.row
        # Forms work on plain vectors, so the update is found in the tangent space at the prediction.
        origin = with_mean(predicted, jnp.zeros(lazy_cov(predicted).size, predicted.mean.dtype))
        prior = Prior(self.form, origin, origin, self._smoothed())

        groups = self._groups()
        results, linears = [], []
        for joint in groups:
            if has_named_sensors(row.model) and row.gaps:
                result, linear = self._unless_silent(joint, prior)
            else:
                result, linear = self._given(joint, prior)
            prior = prior._replace(current=result.belief)
            results.append(result)
            linears.append(linear)

        posterior = with_mean(prior.current, row.space.add(predicted.mean, prior.current.mean))
        whole = UpdateResult(
            self.form.centred(posterior, row.space),
            {name: report for result in results for name, report in result.reports.items()},
            functools.reduce(operator.add, (result.log_likelihood for result in results)),
            first_failure(*(result.code for result in results)),
        )
        return whole, _by_sensor(groups, linears)

    def _given(
        self, joint: JointReading, prior: Prior
    ) -> tuple[UpdateResult, LinearizedMeasurement]:
        """The update by one group of sensors."""
        # 1. Linearise.
        point = self.predicted if self.about is None else self.about
        pending = Pending(
            joint, linearize(self.rule, joint, self.predicted, point, self.row), joint.present
        )

        # 2. Underweight, gate and reweight, if these sensors ask for that.
        for edit in edits_of(joint, gating=True):
            pending = edit(pending, prior)

        # 3. Condition. An element that is missing or rejected has zeros in H and r.
        correction = self._conditioned(prior, pending)
        reports = pending.reports
        if reports is None:
            alone = prior.current is prior.predicted and len(joint.readings) == 1
            reports = innovation_reports(
                prior, joint, pending.linear, correction.nis if alone else None
            )

        # 4. Iterate.
        if self.iterations > 1 and self.about is None:
            correction, pending = self._iterated(prior, correction, pending)

        # 5. The log-likelihood, log N(r; 0, S), and any failure.
        belief, nis, log_det = correction
        size = jnp.sum(pending.used, dtype=nis.dtype)
        log_likelihood = -(nis + log_det + size * math.log(2 * math.pi)) / 2
        if pending.log_likelihood is not None:
            log_likelihood += pending.log_likelihood
        code = first_failure(
            joint.code,
            pending.code,
            update_failure(joint, pending.linear, self.predicted, correction),
            resolution_failure(self.rule, joint, pending.linear.H, self.predicted, reports),
        )
        result = UpdateResult(belief, reports, log_likelihood, jnp.asarray(code))
        return result, pending.linear.masked(pending.keep)

    def _conditioned(self, prior: Prior, pending: Pending) -> Correction:
        """The form's update by the Kalman gain; or else Joseph's, which holds for any gain."""
        belief = prior.current
        linear = pending.linear.masked(pending.keep)
        if belief is not prior.predicted:
            linear = linear.about(belief.mean)
        correction = self.form.condition(belief, linear)
        if self.gain is None:
            return correction
        K = jnp.where(pending.used[None, :], self.gain(belief, linear), 0)
        return correction._replace(belief=self.form.with_gain(belief, linear, K, correction.belief))

    def _iterated(
        self, prior: Prior, first: Correction, pending: Pending
    ) -> tuple[Correction, Pending]:
        """Linearise about the posterior, and condition the same prediction again."""
        joint, predicted, row = pending.joint, self.predicted, self.row

        def again(last: _Pass, _: Array) -> tuple[_Pass, None]:
            posterior = self.form.centred(last.correction.belief, Euclidean())
            shift = last.shift + (1 - self.damping) * (posterior.mean - last.shift)
            point = with_mean(posterior, row.space.add(predicted.mean, shift))
            new = Pending(joint, linearize(self.rule, joint, predicted, point, row), pending.keep)
            for edit in edits_of(joint, gating=False):
                new = edit(new, prior)
            return _Pass(self._conditioned(prior, new), new.linear, new.log_likelihood, shift), None

        start = _Pass(first, pending.linear, pending.log_likelihood, prior.predicted.mean)
        passes = np.arange(self.iterations - 1)
        correction, linear, log_likelihood, _ = fold(again, start, passes, unroll=False)[0]
        return correction, pending._replace(linear=linear, log_likelihood=log_likelihood)

    def _groups(self) -> list[JointReading]:
        """Sensors that nothing ties together are taken one by one, so the silent cost nothing.

        Those whose noise adapts come last and together, since each is judged by the others.
        """
        row, x = self.row, self.predicted.mean
        readings = row.readings(x)
        groups = [list(readings)]
        # A rule's residual ties sensors together, and so does any update but the plain one.
        exact = self.rule.local or all(
            each.function.slope is not None for each in readings.values()
        )
        if exact and self.gain is None and self.iterations == 1 and are_independent(row.model):
            groups = [[name] for name in readings if not readings[name].adapts]
            groups.append([name for name in readings if readings[name].adapts])
        return [row.joint({name: readings[name] for name in group}, x) for group in groups if group]

    def _unless_silent(
        self, joint: JointReading, prior: Prior
    ) -> tuple[UpdateResult, LinearizedMeasurement]:
        def silent(
            shapes: tuple[UpdateResult, LinearizedMeasurement],
        ) -> tuple[UpdateResult, LinearizedMeasurement]:
            result, linear = tree_full(shapes, 0)
            blank = tree_full(shapes[0].reports, jnp.nan)
            reports = {
                name: blank[name]._replace(nis=each.nis) for name, each in result.reports.items()
            }
            return result._replace(belief=prior.current, reports=reports), linear

        return run_if(in_any_member(joint.mask.any()), lambda: self._given(joint, prior), silent)

    def _smoothed(self) -> Estimate | None:
        if self.about is None:
            return None
        shift = self.row.space.subtract(self.about.mean, self.predicted.mean)
        return Estimate(shift, lazy_cov(self.about).with_unbounded(None))


def _by_sensor(
    groups: list[JointReading], linears: list[LinearizedMeasurement]
) -> list[LinearizedMeasurement]:
    """The groups' readings in the order of their sensors, whichever was taken in first."""
    if len(groups) == 1:
        return linears
    pairs = zip(groups, linears, strict=True)
    each = {name: linear.rows(span) for group, linear in pairs for name, _, span in group.spans()}
    return [each[name] for name in sorted(each)]

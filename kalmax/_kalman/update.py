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

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._distributions.belief import lazy_cov, with_mean
from .._engine.row import RowModel, UpdateResult
from .._failures.status import first_failure
from .._jax.loops import fold, in_any_member
from .._jax.trees import run_if, tree_full
from .._linalg import LazyCovariance, matmul
from .._model.model import has_heavy_tails, has_named_sensors
from .._model.sensors import Reading
from .._spaces.spaces import Euclidean
from .editing import innovation_reports, underweighted
from .failures import noise_failure, resolution_failure, update_failure
from .forms.base import Correction, LinearizedMeasurement, joseph
from .measurement import ReadingStack, linearize_readings
from .reweighting import Reweighted, reweighted
from .settings import KalmanSettings
from .suboptimal_gain import suboptimal_gain, unknown_consider


def update(
    kalman: KalmanSettings, predicted: Any, row: RowModel, about: Any = None
) -> tuple[UpdateResult, list[LinearizedMeasurement]]:
    """The belief given this row's readings, and those readings as they were taken in.

    The sensors are linearised under the belief `about`, if that is given.
    """
    predicted = kalman.anchored(row.model, predicted)
    # Forms work on plain vectors, so the update is found in the tangent space at the prediction.
    origin = with_mean(predicted, jnp.zeros(lazy_cov(predicted).size, predicted.mean.dtype))

    belief, reports, taken = origin, {}, []
    log_likelihood = jnp.zeros((), origin.mean.dtype)
    code = unknown_consider(kalman, row.model, predicted)
    groups = _groups(kalman, row.readings(predicted.mean), row)
    for readings in groups:
        work = partial(take_in, kalman, readings, (predicted, origin, belief), row, about)
        if has_named_sensors(row.model) and row.gaps:  # A sensor that is silent is skipped.
            heard = in_any_member(readings.mask.any())
            result, linear = run_if(heard, work, partial(_silent, belief))
        else:
            result, linear = work()
        belief, reports, taken = result.belief, reports | result.reports, [*taken, linear]
        log_likelihood += result.log_likelihood
        code = first_failure(code, result.code)
    posterior = with_mean(belief, row.space.add(predicted.mean, belief.mean))
    posterior = kalman.form.centred(posterior, row.space)
    return UpdateResult(posterior, reports, log_likelihood, code), _in_order(groups, taken)


def take_in(
    kalman: KalmanSettings, readings: ReadingStack, beliefs: Any, row: RowModel, about: Any
) -> tuple[UpdateResult, LinearizedMeasurement]:
    """One group of readings. `current` is the origin, after any groups that came before."""
    predicted, origin, current = beliefs

    # 1. Linearise, and 2. underweight.
    def linearized(point: Any) -> LinearizedMeasurement:
        linear = linearize_readings(kalman.rule, readings, predicted, point, row)
        return underweighted(linear, readings, lazy_cov(predicted))

    first = linearized(predicted if about is None else about)

    # 3. Gate. A missing or rejected element then has zeros in H and r.
    keep, used, reports = readings.present, readings.mask, None
    if any(reading.sensor.gate is not None for reading in readings.values()):
        reports = innovation_reports(kalman.form, origin, first, readings)
        keep = used = jnp.concatenate([report.used for report in reports.values()])

    # 4. Put a Gaussian noise in place of any with heavy tails, and condition.
    def weighed(linear: LinearizedMeasurement) -> Reweighted:
        smoothed = _smoothed(about, predicted, row)
        return reweighted(kalman.form, current, linear, readings, used, smoothed)

    last = weighed(first)
    linear = last.taken.masked(keep)
    if current is not origin:
        linear = linear._replace(residual=linear.residual - matmul(linear.H, current.mean))
    correction = condition(kalman, current, linear, used, row)
    if reports is None or last.shown is not first:
        # With no gate to wait for it, a lone reading's NIS comes from the update.
        alone = current is origin and len(readings) == 1 and last.shown is first
        nis = correction.nis if alone else None
        reports = innovation_reports(kalman.form, origin, last.shown, readings, nis)

    # 5. Iterate: linearise about the posterior, and condition the same prediction again.
    def again(carry: tuple[Correction, Any, Array], _: Any) -> tuple[Any, None]:
        posterior, shift = kalman.form.centred(carry[0].belief, Euclidean()), carry[2]
        shift = shift + (1 - kalman.damping) * (posterior.mean - shift)
        new = weighed(linearized(with_mean(posterior, row.space.add(predicted.mean, shift))))
        return (condition(kalman, origin, new.taken.masked(keep), used, row), new, shift), None

    if kalman.iterations > 1 and about is None:
        start, passes = (correction, last, origin.mean), np.arange(kalman.iterations - 1)
        correction, last, _ = fold(again, start, passes, unroll=False)[0]

    # 6. The log-likelihood, log N(r; 0, S), and any failure.
    belief, nis, log_det = correction
    cost = nis + log_det + math.log(2 * math.pi) * jnp.sum(used, dtype=nis.dtype)
    log_likelihood = -0.5 * cost if last.log_likelihood is None else last.log_likelihood - cost / 2
    code = first_failure(
        noise_failure(readings, first, row),
        update_failure(readings, last.taken, predicted, correction),
        resolution_failure(kalman.rule, readings, last.shown, predicted, reports),
    )
    return UpdateResult(belief, reports, log_likelihood, jnp.asarray(code)), last.taken.masked(keep)


def _smoothed(about: Any, predicted: Any, row: RowModel) -> tuple[Array, LazyCovariance] | None:
    if about is None or not has_heavy_tails(row.model):
        return None
    return row.space.subtract(about.mean, predicted.mean), lazy_cov(about).with_unbounded(None)


def condition(
    kalman: KalmanSettings, belief: Any, linear: LinearizedMeasurement, used: Array, row: RowModel
) -> Correction:
    """The form's update by the Kalman gain; or else Joseph's, which holds for any gain."""
    correction = kalman.form.condition(belief, linear)
    if kalman.optimal:
        return correction
    K = jnp.where(used[None, :], suboptimal_gain(kalman, belief, linear, row), 0)
    P = lazy_cov(belief).with_unbounded(None)
    H, R, residual, _ = linear.independent(P)
    P = joseph(P, K, H, R).with_unbounded(lazy_cov(correction.belief).unbounded)
    posterior = kalman.form.pack(belief.mean + matmul(K, residual), P)
    return correction._replace(belief=kalman.form.adopt(posterior))


def _groups(
    kalman: KalmanSettings, readings: dict[str, Reading], row: RowModel
) -> list[ReadingStack]:
    """Sensors that nothing ties together are taken one by one, so the silent cost nothing.

    Those with heavy tails come last and together, since each is judged by the others.
    """
    exact = kalman.rule.local or all(r.function.slope is not None for r in readings.values())
    apart = row.model.cross_cov is None and row.model.sensor_cov is None
    if exact and apart and kalman.optimal and kalman.iterations == 1:
        heavy = {name: reading for name, reading in readings.items() if reading.heavy_noise}
        groups = [{name: reading} for name, reading in readings.items() if name not in heavy]
        return [ReadingStack(group) for group in [*groups, heavy] if group]
    return [ReadingStack(readings)]


def _in_order(
    groups: list[ReadingStack], taken: list[LinearizedMeasurement]
) -> list[LinearizedMeasurement]:
    """The groups' readings in the order of their sensors, whichever was taken in first."""
    if len(groups) == 1:
        return taken
    pairs = zip(groups, taken, strict=True)
    each = {name: linear.rows(span) for group, linear in pairs for name, _, span in group.spans()}
    return [each[name] for name in sorted(each)]


def _silent(belief: Any, shapes: Any) -> tuple[UpdateResult, LinearizedMeasurement]:
    """What a group of sensors leaves when none of them reported."""
    (result, linear), blank = tree_full(shapes, 0), tree_full(shapes[0].reports, jnp.nan)
    reports = {name: blank[name]._replace(nis=each.nis) for name, each in result.reports.items()}
    return result._replace(belief=belief, reports=reports), linear

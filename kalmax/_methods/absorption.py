"""One group of readings on its way into a Gaussian belief: linearise, edit, condition, iterate."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._linalg import all_finite, fold, matmul
from .._model.causes import Cause
from .._model.model import Model
from .._model.sensors import Reading
from .._model.spaces import Euclidean
from .._model.status import Code, first_of, poisoned, unless
from .._model.trees import filled
from . import editing
from .base import Outcome, Report, Row, subkey
from .forms.base import Correction, Linear
from .nominal import are_compatible, moved_from
from .round_off import is_coarse


class Absorption(NamedTuple):
    """One group of readings on its way into a belief."""

    method: Any  # a Gaussian method
    model: Model
    readings: dict[str, Reading]
    prediction: Any
    origin: Any  # the prediction, in its own tangent space
    row: Row
    about: Any

    def run(self, current: Any) -> tuple[Outcome, Linear]:
        """`current` is the origin, after any groups that came before."""
        method, readings = self.method, list(self.readings.values())
        linear = self.linearise(self.prediction if self.about is None else self.about)
        present = editing.present_in_stack(readings)
        keep, used, reports = present, jnp.concatenate([each.mask for each in readings]), None
        if any(reading.sensor.gate is not None for reading in readings):
            reports = self.reports(linear)
            keep = used = jnp.concatenate([report.used for report in reports.values()])
        entering = linear.masked(keep)
        if current is not self.origin:
            entering = entering._replace(
                residual=entering.residual - matmul(entering.H, current.mean)
            )
        correction = method._condition(self.model, current, entering, used)
        alone = current is self.origin and len(readings) == 1
        reports = reports or self.reports(linear, correction.nis if alone else None)
        last = linear
        if method.iterations > 1 and self.about is None:
            correction, last = self.iterate(correction, linear, keep, used)
        code = first_of(
            self.failure(last.masked(present), correction), self.resolution(last, reports)
        )
        count = jnp.sum(used, dtype=correction.nis.dtype)
        log_likelihood = -0.5 * (
            correction.nis + correction.log_det + math.log(2 * math.pi) * count
        )
        outcome = Outcome(correction.belief, reports, log_likelihood, jnp.asarray(code))
        return outcome, last.masked(keep)

    def reports(self, linear: Linear, nis: Array | None = None) -> dict[str, Report]:
        """Each reading against the prediction. A lone reading's NIS may be known already."""
        spans = editing.spans(list(self.readings.values()))
        return {
            name: editing.assessed(self.method._form, self.origin, linear.rows(span), reading, nis)
            for (name, reading), span in zip(self.readings.items(), spans, strict=True)
        }

    def linearise(self, about: Any) -> Linear:
        readings, spread = list(self.readings.values()), self.prediction._spread()
        key = subkey(self.row.key, 1)
        linear = editing.linearised(self.method._rule, readings, self.prediction, about, key)
        linear = editing.underweighted(linear, readings, spread)
        if self.model.cross_cov is None:
            return linear
        channels = [reading.channel for reading in readings]
        C = self.model._cross_cov(self.row.step, self.prediction.mean, channels)
        present = jnp.concatenate([reading.mask for reading in readings])
        C = jnp.where(self.row.moved & (present[None, :] | ~jnp.isnan(C)), C, 0)
        dynamics, space = self.model.dynamics, self.model._space
        if dynamics.linear or getattr(
            dynamics, "additive", False
        ):  # Else Q depends on the row before.
            Q = moved_from(dynamics, self.prediction.mean, self.row.step, space, self.row.moved)[2]
            possible = are_compatible(
                Q, jnp.where(present[None, :], C, 0), linear.noise.masked(present).cov()
            )
            C = poisoned(
                C, unless(possible | ~all_finite(Q, linear.noise.variances()), Cause.CROSS_COV)
            )
        return linear._replace(cross_cov=C)

    def iterate(
        self, first: Correction, linear: Linear, keep: Array | None, used: Array
    ) -> tuple[Correction, Linear]:
        """Linearise about each new posterior, and condition the same prediction again."""
        method, space = self.method, self.model._space

        def again(carry: tuple[Correction, Linear, Array], _: Any) -> tuple[Any, None]:
            posterior, shift = method._form.centred(carry[0].belief, Euclidean()), carry[2]
            shift = shift + (1 - method.damping) * (posterior.mean - shift)
            linear = self.linearise(posterior._moved(space.add(self.prediction.mean, shift)))
            correction = method._condition(self.model, self.origin, linear.masked(keep), used)
            return (correction, linear, shift), None

        passes = np.arange(method.iterations - 1)
        return fold(again, (first, linear, self.origin.mean), passes, unroll=False)[0][:2]

    def resolution(self, linear: Linear, reports: dict[str, Report]) -> Code:
        """Whether round-off swamps the rule's points, or an innovation."""
        rule, mean, codes = self.method._rule, self.prediction.mean, []
        spans = editing.spans(list(self.readings.values()))
        for (name, reading), span in zip(self.readings.items(), spans, strict=True):
            spread = reports[name].spread
            if reading.channel.slope is None:
                state = mean, self.prediction._spread()
                code = first_of(rule.fault(*state), rule.fault(reading.y, spread))
                codes.append(
                    code if isinstance(code, int) else jnp.where(reading.mask.any(), code, 0)
                )
            H, _, residual, _ = linear.rows(span)
            coarse = is_coarse(reading.y, residual, H, mean, spread.limit_variances())
            codes.append(unless(~jnp.any(coarse & reports[name].used), Cause.COARSE_READING))
        return first_of(*codes)

    def failure(self, linear: Linear, correction: Correction) -> Code:
        finite = all_finite(linear.residual, linear.H, linear.noise.variances())
        codes = [
            *(reading.code for reading in self.readings.values()),
            unless(finite, Cause.SENSOR),
        ]
        if (noise := linear.independent(self.prediction._spread()).noise).negative is not None:
            cause = Cause.INDEFINITE if self.model.cross_cov is None else Cause.CROSS_COV
            codes.append(unless(all_finite(noise.lower()), cause))
        regular = ~jnp.isnan(correction.nis) & jnp.isfinite(correction.log_det)
        codes.append(unless(regular, Cause.SINGULAR))
        return first_of(*codes, unless(jnp.isfinite(correction.nis), Cause.OVERFLOW))


def silent(belief: Any, shapes: tuple[Outcome, Linear]) -> tuple[Outcome, Linear]:
    """What a group of sensors leaves when none of them reported."""
    outcome, taken = filled(shapes, 0)
    blank = filled(shapes[0].reports, jnp.nan)
    reports = {name: blank[name]._replace(nis=each.nis) for name, each in outcome.reports.items()}
    return outcome._replace(belief=belief, reports=reports), taken

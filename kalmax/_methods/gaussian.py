"""A Gaussian filter is a rule times a form. This is where the two meet."""

import abc
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg import Spread, all_finite, fold, in_any_member, is_covariance, matmul, stored
from .._model.beliefs import AbstractBelief
from .._model.channel import Affine
from .._model.dynamics import Dynamics, dynamics_site
from .._model.information import may_be_flat
from .._model.model import Model
from .._model.sensors import Reading
from .._model.spaces import normalised
from .._model.status import Cause, Code, first_of, poisoned, unless
from .._model.trees import filled, when
from . import editing
from .base import AbstractMethod, Outcome, Row
from .forms import FORMS, AbstractForm
from .forms.base import Correction, Linear, joseph
from .nominal import are_compatible, moved_from
from .options import GaussianOptions
from .rules.base import AbstractRule


class Taken(NamedTuple):
    """Readings as they entered an update: linearised and edited, with the rejected masked out."""

    linear: Linear
    cross_cov: Float[Array, "n m"] | None


class AbstractGaussianMethod(GaussianOptions, AbstractMethod):
    """Predict and update, for any rule in any form."""

    @property
    @abc.abstractmethod
    def _rule(self) -> AbstractRule: ...

    @property
    def _form(self) -> AbstractForm:
        return FORMS[self.form]

    @property
    def _random(self) -> bool:
        return self._rule.random

    @property
    def _optimal(self) -> bool:
        """Whether the gain is the one that conditions on the reading."""
        return not self.consider

    def _check(self, model: Model, belief: AbstractBelief) -> None:
        if may_be_flat(belief) and self.form != "information":
            raise ValueError(
                f"An Information prior may be flat, which form={self.form!r} cannot hold. Use "
                f'{type(self).__name__}(form="information"), or a Gaussian prior.'
            )

    def _holds(self, belief: AbstractBelief) -> bool:
        return self._form.holds(belief)

    def _start(self, model: Model, belief: Any, key: PRNGKeyArray | None) -> tuple[Any, Code]:
        if self._holds(belief):
            return belief, 0
        belief = self._form.pack(belief.mean, belief._spread())
        return belief, self._form.fault(belief)

    def _predict(self, model: Model, belief: Any, row: Row) -> tuple[Any, Code]:
        if not isinstance(model.dynamics, Dynamics) or self.fading != 1:
            belief, _, code = self._advance(model, belief, row)
            return belief, code
        # Nothing here needs the slope, which costs a sigma-point rule an inverse.
        space, spread = model._space, belief._spread()
        channel = model.dynamics._channel(dynamics_site(row.step, belief.mean, space))
        move, output = self._rule.propagate(channel, belief.mean, spread, subkey(row.key, 0))
        # A factored form reads the slope in one product, which XLA would fuse its sines into.
        slope = stored(move.slope) if self._form.factored else move.slope
        output = output or spread.mapped(slope) + move.noise
        return self._packed(normalised(space, move.value), output, channel.code)

    def _advance(
        self, model: Model, belief: Any, row: Row, about: Any = None
    ) -> tuple[Any, Affine, Code]:
        """Predict, and give the transition too. It is linearised under `about`, if that is given."""
        space, spread, point = model._space, belief._spread(), belief if about is None else about
        linearise = functools.partial(self._rule.linearise, key=subkey(row.key, 0))
        move, code = model.dynamics._transition(
            linearise, point.mean, point._spread(), row.step, space
        )
        if about is None:
            mean = normalised(space, move.value)
        else:
            mean = space.add(
                move.value, matmul(move.slope, space.subtract(belief.mean, about.mean))
            )
        if self.fading != 1:
            forgotten = math.sqrt(self.fading**2 - 1) * move.slope
            move = move._replace(noise=move.noise + spread.with_unbounded(None).mapped(forgotten))
        predicted, code = self._packed(mean, spread.mapped(move.slope) + move.noise, code)
        return predicted, move, code

    def _packed(self, mean: Array, spread: Spread, code: Code) -> tuple[Any, Code]:
        """A prediction in this method's form, checked."""
        if spread.negative is not None:
            sound = all_finite(spread.negative)
            definite = (
                all_finite(spread.lower()) if self._form.factored else is_covariance(spread.cov())
            )
            code = first_of(code, unless(definite | ~sound, Cause.INDEFINITE))
            mean = poisoned(mean, code)
        predicted = self._form.pack(mean, spread)
        finite = all_finite(mean, predicted._spread().variances())
        code = first_of(code, unless(finite, Cause.PREDICTION), self._form.fault(predicted))
        return predicted, code

    def _update(self, model: Model, belief: Any, ys: dict[str, Array], row: Row) -> Outcome:
        return self._correct(model, belief, ys, row)[0]

    def _correct(
        self, model: Model, belief: Any, ys: dict[str, Array], row: Row, about: Any = None
    ) -> tuple[Outcome, list[Taken]]:
        """Update, and give the readings as they were taken in. `about` is as in `_advance`."""
        readings = model._readings(ys, row.step, belief.mean, row.gaps)
        # Forms work on plain vectors, so the update is found in the tangent space at the prediction.
        origin = belief._moved(jnp.zeros(belief._spread().size, belief.mean.dtype))
        outcome = Outcome(origin, {}, jnp.zeros((), belief.mean.dtype), 0)
        taken = []
        for group in self._groups(model, readings):
            work = _Absorption(self, model, group, belief, origin, row, about)
            present = editing.present_in_stack(list(group.values()))
            reported = (
                in_any_member(present.any()) if model._named and present is not None else True
            )
            step, entered = when(
                reported,
                functools.partial(work.run, outcome.belief),
                functools.partial(_silent, outcome.belief),
            )
            taken.append(entered)
            outcome = Outcome(
                step.belief,
                outcome.reports | step.reports,
                outcome.log_likelihood + step.log_likelihood,
                first_of(outcome.code, step.code),
            )
        posterior = outcome.belief._moved(model._space.add(belief.mean, outcome.belief.mean))
        return outcome._replace(belief=posterior), taken

    def _groups(self, model: Model, readings: dict[str, Reading]) -> list[dict[str, Reading]]:
        """Sensors that nothing ties together are taken one by one, so the silent cost nothing."""
        exact = self._rule.local or all(r.channel.slope is not None for r in readings.values())
        if exact and self._optimal and self.iterations == 1 and model.cross_cov is None:
            return [{name: reading} for name, reading in readings.items()]
        return [readings]

    def _condition(self, model: Model, belief: Any, linear: Linear, used: Array) -> Correction:
        """The update itself."""
        correction = self._form.update(belief, linear)
        if self._optimal:
            return correction
        spread = belief._spread()
        K = jnp.where(used[None, :], self._gain(model, spread, linear), 0)
        after = joseph(spread.with_unbounded(None), K, linear.H, linear.noise)
        after = after.with_unbounded(correction.belief._spread().unbounded)
        posterior = self._form.pack(belief.mean + matmul(K, linear.residual), after)
        return correction._replace(belief=posterior)

    def _gain(self, model: Model, spread: Spread, linear: Linear) -> Float[Array, "n m"]:
        """Schmidt's gain: the optimal one, but zero for the consider states."""
        K = self._form.reverse(spread, linear.H, linear.noise)[0]
        return jnp.where(self._considered(spread.size)[:, None], 0, K)

    def _considered(self, n: int) -> Bool[np.ndarray, " n"]:
        if max(self.consider) >= n:
            raise ValueError(
                f"consider has index {max(self.consider)}, but the state has {n} elements."
            )
        return np.isin(np.arange(n), self.consider)

    def _expect(self, model: Model, belief: Any, row: Row) -> tuple[dict[str, Any], Code]:
        spread, channels = belief._spread(), model._channels(row.step, belief.mean)
        C = (
            None
            if model.cross_cov is None
            else model._cross_cov(row.step, belief.mean, channels.values())
        )
        moments, codes, start = {}, [], 0
        for name, channel in channels.items():
            value, H, noise = self._rule.linearise(channel, belief.mean, spread, subkey(row.key, 1))
            S = (spread.mapped(H) + noise).limit()
            if C is not None:
                shared = matmul(H, C[:, start : start + len(H)])
                S, start = S + shared + shared.T, start + len(H)
            moments[name] = normalised(channel.target, value), S
            codes += [channel.code, unless(all_finite(value) & ~jnp.isnan(S).any(), Cause.SENSOR)]
        return moments, first_of(*codes)


class _Absorption(NamedTuple):
    """One group of readings on its way into a belief."""

    method: AbstractGaussianMethod
    model: Model
    readings: dict[str, Reading]
    prediction: Any
    origin: Any  # the prediction, in its own tangent space
    row: Row
    about: Any

    def run(self, current: Any) -> tuple[Outcome, Taken]:
        """`current` is the origin, after any groups that came before."""
        method, readings = self.method, list(self.readings.values())
        plain, linear, C = self.linearise(self.prediction if self.about is None else self.about)
        reports = {
            name: editing.assessed(method._form, self.origin, linear.rows(span), reading)
            for (name, reading), span in zip(
                self.readings.items(), editing.spans(readings), strict=True
            )
        }
        used = jnp.concatenate([report.used for report in reports.values()])
        present = editing.present_in_stack(readings)
        keep = present if all(reading.sensor.gate is None for reading in readings) else used
        entering = linear.masked(keep)
        if current is not self.origin:
            entering = entering._replace(
                residual=entering.residual - matmul(entering.H, current.mean)
            )
        correction = method._condition(self.model, current, entering, used)
        if current is self.origin and len(readings) == 1 and keep is present:
            reports = {
                name: report._replace(nis=correction.nis) for name, report in reports.items()
            }
        if method.iterations > 1 and self.about is None:
            correction, plain = self.iterate(correction, plain, keep, used)
        code = self.failure(plain.masked(present), linear.masked(present), correction)
        count = jnp.sum(used, dtype=correction.nis.dtype)
        log_likelihood = -0.5 * (
            correction.nis + correction.log_det + math.log(2 * math.pi) * count
        )
        taken = Taken(plain.masked(keep), None if C is None else jnp.where(used[None, :], C, 0))
        return Outcome(correction.belief, reports, log_likelihood, jnp.asarray(code)), taken

    def linearise(self, about: Any) -> tuple[Linear, Linear, Array | None]:
        """The readings before and after `cross_cov` is taken out of their noise, and `cross_cov`."""
        readings, spread = list(self.readings.values()), self.prediction._spread()
        key = subkey(self.row.key, 1)
        linear = editing.linearised(self.method._rule, readings, self.prediction, about, key)
        linear = editing.underweighted(linear, readings, spread)
        if self.model.cross_cov is None:
            return linear, linear, None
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
        return linear, editing.decorrelated(linear, C, spread), C

    def iterate(
        self, first: Correction, plain: Linear, keep: Array | None, used: Array
    ) -> tuple[Correction, Linear]:
        """Linearise about each new posterior, and condition the same prediction again."""
        method, space = self.method, self.model._space

        def again(carry: tuple[Correction, Linear, Array], _: Any) -> tuple[Any, None]:
            last, _, shift = carry
            shift = shift + (1 - method.damping) * (last.belief.mean - shift)
            plain, linear, _ = self.linearise(
                last.belief._moved(space.add(self.prediction.mean, shift))
            )
            return (
                method._condition(self.model, self.origin, linear.masked(keep), used),
                plain,
                shift,
            ), None

        passes = np.arange(method.iterations - 1)
        return fold(again, (first, plain, self.origin.mean), passes, unroll=False)[0][:2]

    def failure(self, plain: Linear, linear: Linear, correction: Correction) -> Code:
        finite = all_finite(plain.residual, plain.H, plain.noise.variances())
        codes = [
            *(reading.code for reading in self.readings.values()),
            unless(finite, Cause.SENSOR),
        ]
        if linear.noise.negative is not None:
            cause = Cause.INDEFINITE if self.model.cross_cov is None else Cause.CROSS_COV
            codes.append(unless(all_finite(linear.noise.lower()), cause))
        regular = ~jnp.isnan(correction.nis) & jnp.isfinite(correction.log_det)
        codes.append(unless(regular, self.method._form.singular))
        return first_of(*codes, unless(jnp.isfinite(correction.nis), Cause.OVERFLOW))


def _silent(belief: Any, shapes: tuple[Outcome, Taken]) -> tuple[Outcome, Taken]:
    """What a group of sensors leaves when none of them reported."""
    outcome, taken = filled(shapes, 0)
    blank = filled(shapes[0].reports, jnp.nan)
    reports = {name: blank[name]._replace(nis=each.nis) for name, each in outcome.reports.items()}
    return outcome._replace(belief=belief, reports=reports), taken


def subkey(key: PRNGKeyArray | None, purpose: int) -> PRNGKeyArray | None:
    return None if key is None else jax.random.fold_in(key, purpose)

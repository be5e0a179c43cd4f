"""A Gaussian filter is a rule times a form. This is where the two meet."""

import abc
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg import Spread, all_finite, in_any_member, is_covariance, matmul
from .._model.beliefs import AbstractBelief
from .._model.causes import Cause
from .._model.channel import Affine
from .._model.dynamics import Dynamics, dynamics_site
from .._model.information import may_be_flat, without_terms
from .._model.model import Model
from .._model.sensors import Reading
from .._model.spaces import Euclidean, as_space, normalised
from .._model.status import Code, first_of, poisoned, unless
from .._model.trees import when
from . import editing
from .absorption import Absorption, silent
from .base import AbstractMethod, Outcome, Row, subkey
from .forms import FORMS, AbstractForm
from .forms.base import Correction, Linear, joseph
from .options import GaussianOptions
from .round_off import RoundOff
from .rules.base import AbstractRule


def is_plain_linear(model: Model) -> bool:
    """Whether the model is linear without wrapping, so that it needs no linearisation points."""
    spaces = [model.space, *(sensor.space for sensor in model._sensors.values())]
    return model.linear and not any(as_space(space)._angles() for space in spaces)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _conditioned(form: AbstractForm, belief: Any, linear: Linear) -> Correction:
    """None of a user's code runs here, so one trace serves every model of these shapes."""
    return form.condition(belief, linear)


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
    def _factors_noise(self) -> bool:
        return self.form != "covariance"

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
        return belief if self._holds(belief) else self._form.start(belief), 0

    def _record(self, belief: Any) -> AbstractBelief:
        return without_terms(belief)

    def _recentres(self, model: Model) -> bool:
        """A linear model is the same about any point, so it can leave a flat prior's anchor alone."""
        return not (is_plain_linear(model) and self._optimal)

    def _anchored(self, model: Model, belief: Any) -> Any:
        return self._form.anchored(belief, self._recentres(model))

    def _skips_slope(self, model: Model, belief: Any) -> bool:
        """Whether the rule can predict without the slope, which costs a sigma-point rule an inverse."""
        plain = self.fading == 1 and belief._spread().unbounded is None
        return plain and isinstance(model.dynamics, Dynamics) and not self._rule.local

    def _predict(self, model: Model, belief: Any, row: Row) -> tuple[Any, Code]:
        slope = not self._skips_slope(model, belief)
        belief, _, code = self._advance(model, belief, row, slope=slope)
        return belief, code

    def _advance(
        self, model: Model, belief: Any, row: Row, about: Any = None, slope: bool = True
    ) -> tuple[Any, Affine, Code]:
        """Predict, and give the transition too. It is linearised under `about`, if that is given."""
        belief, space, key = self._anchored(model, belief), model._space, subkey(row.key, 0)
        spread, point, output = belief._spread(), belief if about is None else about, None
        if slope:
            linearise = functools.partial(self._rule.linearise, key=key)
            move, code = model.dynamics._transition(
                linearise, point.mean, point._spread(), row.step, space
            )
        else:
            channel = model.dynamics._channel(dynamics_site(row.step, belief.mean, space))
            (move, output), code = (
                self._rule.propagate(channel, belief.mean, spread, key),
                channel.code,
            )
        if not model.dynamics.linear:
            code = first_of(code, self._rule.fault(point.mean, point._spread()))
        (value, F, noise), offset = move, space.subtract(belief.mean, point.mean)
        mean = normalised(space, value) if about is None else space.add(value, matmul(F, offset))
        if self.fading != 1:
            noise += spread.with_unbounded(None).mapped(math.sqrt(self.fading**2 - 1) * F)
        if noise.negative is not None:
            whole = output or spread.mapped(F) + noise
            definite = (
                all_finite(whole.lower()) if self._form.factored else is_covariance(whole.cov())
            )
            code = first_of(code, unless(definite | ~all_finite(noise.negative), Cause.INDEFINITE))
            mean = poisoned(mean, code)
        if output is None:
            predicted = self._form.centred(self._form.predict(belief, mean, F, noise), space)
        else:
            predicted = self._form.pack(mean, output)
        finite = all_finite(predicted.mean, predicted._spread().variances())
        move = Affine(mean, F, noise)
        if not slope:
            move = move._replace(slope=None, noise=Spread.of(noise.variances()))
        return predicted, move, first_of(code, unless(finite, Cause.PREDICTION))

    def _update(self, model: Model, belief: Any, ys: dict[str, Array], row: Row) -> Outcome:
        """An update that knows nothing of the rows before it, but watches its own round-off."""
        outcome, readings = self._correct(model, belief, ys, row)
        spread = belief._spread()
        identity = jnp.eye(spread.size, dtype=spread.dtype)
        _, lost = RoundOff.of(belief).after(
            self._form,
            self._optimal,
            (spread, spread, outcome.belief._spread()),
            identity,
            jnp.int32(0),
            jnp.zeros_like(identity[0]),
            readings,
            self._form.has_unknowns(belief),
        )
        return outcome._replace(code=first_of(outcome.code, lost))

    def _correct(
        self, model: Model, belief: Any, ys: dict[str, Array], row: Row, about: Any = None
    ) -> tuple[Outcome, list[Linear]]:
        """Update, and give the readings as they were taken in. `about` is as in `_advance`."""
        belief = self._anchored(model, belief)
        readings = model._readings(ys, row.step, belief.mean, row.gaps)
        # Forms work on plain vectors, so the update is found in the tangent space at the prediction.
        origin = belief._moved(jnp.zeros(belief._spread().size, belief.mean.dtype))
        outcome = Outcome(origin, {}, jnp.zeros((), belief.mean.dtype), self._flat_consider(belief))
        taken = []
        for group in self._groups(model, readings):
            work = Absorption(self, model, group, belief, origin, row, about)
            present = editing.present_in_stack(list(group.values()))
            reported = (
                in_any_member(present.any()) if model._named and present is not None else True
            )
            step, entered = when(
                reported,
                functools.partial(work.run, outcome.belief),
                functools.partial(silent, outcome.belief),
            )
            taken.append(entered)
            outcome = Outcome(
                step.belief,
                outcome.reports | step.reports,
                outcome.log_likelihood + step.log_likelihood,
                first_of(outcome.code, step.code),
            )
        posterior = outcome.belief._moved(model._space.add(belief.mean, outcome.belief.mean))
        return outcome._replace(belief=self._form.centred(posterior, model._space)), taken

    def _groups(self, model: Model, readings: dict[str, Reading]) -> list[dict[str, Reading]]:
        """Sensors that nothing ties together are taken one by one, so the silent cost nothing."""
        exact = self._rule.local or all(r.channel.slope is not None for r in readings.values())
        if exact and self._optimal and self.iterations == 1 and model.cross_cov is None:
            return [{name: reading} for name, reading in readings.items()]
        return [readings]

    def _condition(self, model: Model, belief: Any, linear: Linear, used: Array) -> Correction:
        """The update itself."""
        correction = _conditioned(self._form, belief, linear)
        if self._optimal:
            return correction
        K = jnp.where(used[None, :], self._gain(model, belief, linear), 0)
        spread = belief._spread().with_unbounded(None)
        H, noise, residual, _ = linear.independent(spread)
        after = joseph(spread, K, H, noise).with_unbounded(correction.belief._spread().unbounded)
        posterior = self._form.pack(belief.mean + matmul(K, residual), after)
        return correction._replace(belief=self._start(model, posterior, None)[0])

    def _gain(self, model: Model, belief: Any, linear: Linear) -> Float[Array, "n m"]:
        """Schmidt's gain: the optimal one, but zero for the consider states."""

        def optimal(residual: Array) -> Array:
            posterior = self._form.condition(belief, linear._replace(residual=residual)).belief
            return self._form.centred(posterior, Euclidean()).mean

        K = jax.jacfwd(optimal)(jnp.zeros_like(linear.residual))
        return jnp.where(self._considered(len(K))[:, None], 0, K)

    def _considered(self, n: int) -> Bool[np.ndarray, " n"]:
        if max(self.consider) >= n:
            raise ValueError(
                f"consider has index {max(self.consider)}, but the state has {n} elements."
            )
        return np.isin(np.arange(n), self.consider)

    def _flat_consider(self, belief: Any) -> Code:
        spread = belief._spread()
        if not self.consider or spread.unbounded is None:
            return 0
        unknown = jnp.isinf(spread.limit_variances())
        return unless(~jnp.any(unknown & self._considered(spread.size)), Cause.FLAT_CONSIDER)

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

"""A row's readings, with a Gaussian noise in place of each one that follows Student's t.

Each such reading is weighed against the belief after those before it. Under a wide prediction, an outlier
that came first would be believed, and the rest doubted. So Gaussian readings come first, then those that
agree with the row's consensus, and then the others.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._distributions.belief import lazy_cov
from .._jax.loops import in_any_member
from .._jax.trees import run_if, tree_where
from .._linalg import LazyCovariance, matmul
from .._spaces.spaces import Euclidean
from .forms.base import AbstractForm, LinearizedMeasurement
from .measurement import ReadingStack
from .robust import HeavyReading, Weighed

# The consensus is this many passes of variational Bayes (Piché, Särkkä and Hartikainen, 2012).
_PASSES = 12
# A reading dissents if that gives it under this share of the largest weight.
_DISSENT = 1 / 3

Estimate = tuple[Float[Array, " n"], LazyCovariance]


class Reweighted(NamedTuple):
    shown: LinearizedMeasurement  # to compare with the prediction
    taken: LinearizedMeasurement  # to condition on
    log_likelihood: Float[Array, ""] | None  # what that of `taken` lacks


def reweighted(
    form: AbstractForm,
    belief: Any,
    linear: LinearizedMeasurement,
    readings: ReadingStack,
    used: Bool[Array, " m"],
    smoothed: Estimate | None = None,
) -> Reweighted:
    """Weigh each reading against the belief; or by a `smoothed` estimate, where there is one.

    Their means count from the prediction, as the residuals do.
    """
    spans, heavy, plain = [], [], np.ones(len(used), bool)
    for _, reading, span in readings.spans():
        if (noise := reading.heavy_noise) is not None:
            assert noise.dof is not None
            own = linear.rows(span), noise.scale(), noise.dof, reading.mask
            heavy.append(HeavyReading(form, belief, *own))
            spans.append(span)
            plain[span] = False
    if not heavy:
        return Reweighted(linear, linear, None)
    if plain.any():
        belief = _given(form, belief, linear.masked(used & plain))
    weights = _in_turn(form, belief, heavy, smoothed)

    shown, taken, size = linear, linear, len(used)
    for span, reading, weighed in zip(spans, heavy, weights, strict=True):
        R, (noise, stretch) = reading.scale.scaled(weighed.variance), weighed.effect(reading.scale)
        shown = shown._replace(noise=shown.noise + R.padded(span, size))
        residual = taken.residual + jnp.pad(stretch, (span.start, size - span.stop))
        taken = taken._replace(noise=taken.noise + noise.padded(span, size), residual=residual)
    return Reweighted(shown, taken, jnp.stack([each.log_likelihood for each in weights]).sum())


def _in_turn(
    form: AbstractForm, belief: Any, heavy: list[HeavyReading], smoothed: Estimate | None
) -> list[Weighed]:
    def weigh(reading: HeavyReading, belief: Any) -> Weighed:
        hindsight = None if smoothed is None else _variance(reading, smoothed)
        linear = reading.linear._replace(H=reading.linear.masked(reading.present).H)
        return reading._replace(belief=belief, linear=_about(belief, linear)).weighed(hindsight)

    if len(heavy) == 1:
        return [weigh(heavy[0], belief)]

    def one_round(carry: tuple[Any, list[Weighed]], due: Array) -> tuple[Any, None]:
        belief, weights = carry[0], []
        for reading, earlier, now in zip(heavy, carry[1], due, strict=True):
            reading = reading._replace(present=reading.present & now)
            weights.append(tree_where(now, weigh(reading, belief), earlier))
            belief = _given(form, belief, reading.gaussian(weights[-1]))
        return (belief, weights), None

    dissent = _dissent(form, belief, heavy)
    start = belief, [Weighed.of_nothing(reading.linear.residual) for reading in heavy]
    return lax.scan(one_round, start, jnp.stack([~dissent, dissent]))[0][1]


def _dissent(form: AbstractForm, belief: Any, heavy: list[HeavyReading]) -> Bool[Array, " sensors"]:
    """Which readings are far from the estimate that all of them give together."""
    heard = jnp.stack([reading.present.any() for reading in heavy])
    ones = jnp.ones(len(heavy), belief.mean.dtype)

    def again(variances: Array, _: None) -> tuple[Array, None]:
        after = belief
        for reading, variance in zip(heavy, variances, strict=True):
            weighed = Weighed.of_nothing(reading.linear.residual)._replace(variance=variance)
            after = _given(form, after, reading.gaussian(weighed))
        after = form.centred(after, Euclidean())
        estimate = after.mean, lazy_cov(after).with_unbounded(None)
        return jnp.stack([_variance(reading, estimate) for reading in heavy]), None

    several = in_any_member(heard.sum() > 1)
    variances = run_if(several, lambda: lax.scan(again, ones, length=_PASSES)[0], lambda _: ones)
    return _DISSENT * variances > jnp.min(jnp.where(heard, variances, jnp.inf))


def _variance(reading: HeavyReading, estimate: Estimate) -> Float[Array, ""]:
    H, _, residual, _ = reading.linear.masked(reading.present)
    return reading.variational(residual - matmul(H, estimate[0]), estimate[1].mapped(H))


def _about(belief: Any, linear: LinearizedMeasurement) -> LinearizedMeasurement:
    return linear._replace(residual=linear.residual - matmul(linear.H, belief.mean))


def _given(form: AbstractForm, belief: Any, linear: LinearizedMeasurement) -> Any:
    return form.condition(belief, _about(belief, linear)).belief

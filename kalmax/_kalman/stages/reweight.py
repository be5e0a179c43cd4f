"""Each noise that adapts to its reading, as heavy tails do, gives way to its Gaussian equivalent.

A reading is weighed against the belief after those before it. Under a wide prediction, an outlier that
came first would be believed, and the rest doubted. So Gaussian readings come first, then those that agree
with the row's consensus, and then the others.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._distributions.belief import lazy_cov
from ..._distributions.density import GaussianDensity
from ..._failures.causes import Cause
from ..._failures.status import Code, fail_unless, first_failure
from ..._jax.loops import in_any_member
from ..._jax.trees import run_if, tree_where
from ..._linalg import LazyCovariance, matmul, total
from ..._model.laws.base import AbstractLaw, GaussianEquivalent, Trial
from ..._spaces.spaces import Euclidean
from ..forms.base import AbstractForm, Belief, LinearizedMeasurement
from ..measurement import Estimate, Pending, Prior, innovation_reports

# The consensus is this many passes of variational Bayes (Piché, Särkkä and Hartikainen, 2012).
_PASSES = 12
# A reading is an outlier if that gives it under this share of the largest weight.
_OUTLIER = 1 / 3


_Round = tuple[Belief, list[GaussianEquivalent]]


class _Adaptive(NamedTuple):
    """One sensor's reading."""

    law: AbstractLaw
    linear: LinearizedMeasurement  # its noise is the Gaussian part alone, such as a rule's residual
    used: Bool[Array, " m"]

    def given(self, noise: LazyCovariance, shift: Float[Array, " m"]) -> LinearizedMeasurement:
        """With this noise in place of the law, and this added to the residual."""
        H, own, residual, _ = self.linear
        return LinearizedMeasurement(H, noise + own, residual + shift).masked(self.used)

    def replaced_by(self, equivalent: GaussianEquivalent) -> LinearizedMeasurement:
        return self.given(equivalent.noise(self.law.scale()), equivalent.shift())

    def at_scale(self) -> GaussianEquivalent:
        return GaussianEquivalent.of(jnp.ones((), self.linear.H.dtype), len(self.used))

    def density(self) -> GaussianDensity:
        return GaussianDensity.of(self.law.scale().masked(self.used))

    def multiple(self, estimate: Estimate) -> Float[Array, ""]:
        """Of the scale, by the residual's expected squared distance from an estimate."""
        H, _, residual, _ = self.linear.masked(self.used)
        density = self.density()
        W = density.whitener if density.whitener.ndim == 2 else jnp.diag(density.whitener)
        distance = density.distance(residual - matmul(H, estimate.mean))
        distance += total(estimate.cov.mapped(matmul(W, H)).variances())
        return self.law.multiple(distance, jnp.sum(self.used, dtype=distance.dtype))

    def equivalent(
        self, form: AbstractForm, belief: Belief, smoothed: Estimate | None
    ) -> GaussianEquivalent:
        def left(linear: LinearizedMeasurement, after: Belief) -> Float[Array, " m"]:
            return linear.residual - matmul(linear.H, form.centred(after, Euclidean()).mean)

        def condition(noise: LazyCovariance, shift: Float[Array, " m"]) -> Trial:
            linear = self.given(noise, shift)
            after, nis, log_det = form.condition(belief, linear.about(belief.mean))
            return Trial(nis, log_det, left(linear, after), linear.noise)

        def weighed() -> GaussianEquivalent:
            residual = left(self.linear.masked(self.used), belief)
            multiple = None if smoothed is None else self.multiple(smoothed)
            return self.law.equivalent(condition, residual, self.used, multiple)

        heard = self.used.any()
        found = run_if(in_any_member(heard), weighed, lambda _: self.at_scale())
        return tree_where(heard, found, self.at_scale())

    def failure(self) -> Code:
        """A singular scale, or an outlier past the least weight that floats can hold."""
        density = self.density()
        residual = jnp.where(self.used, self.linear.residual, 0)
        wild = density.distance(residual) > float(jnp.finfo(residual.dtype).tiny) ** -0.8
        singular = fail_unless(~jnp.isnan(density.log_peak), Cause.EXACT_READING)
        return first_failure(singular, fail_unless(~wild, Cause.OVERFLOW))


def reweight(pending: Pending, prior: Prior) -> Pending:
    linear, used = pending.linear, pending.used
    spans = [(each.law, span) for _, each, span in pending.joint.spans() if each.adapts]
    readings = [_Adaptive(law, linear.rows(span), used[span]) for law, span in spans]
    gaussian = np.ones(len(used), bool)
    for _, span in spans:
        gaussian[span] = False
    belief = prior.current
    if gaussian.any():
        belief = _given(prior.form, belief, linear.masked(used & gaussian))
    equivalents = _in_turn(prior.form, belief, readings, prior.smoothed)

    # Reports show each noise at its weight, beside the residual as it was.
    weighed, noise, residual = linear.noise, linear.noise, linear.residual
    for (law, span), each in zip(spans, equivalents, strict=True):
        weighed += law.scale().scaled(each.multiple).padded(span, len(used))
        noise += each.noise(law.scale()).padded(span, len(used))
        residual += jnp.pad(each.shift(), (span.start, len(used) - span.stop))
    reports = innovation_reports(prior, pending.joint, linear._replace(noise=weighed))
    for name, _, span in pending.joint.spans():
        reports[name] = reports[name]._replace(used=used[span])
    return pending._replace(
        linear=linear._replace(noise=noise, residual=residual),
        reports=reports,
        log_likelihood=total(jnp.stack([each.log_likelihood for each in equivalents])),
        code=first_failure(*(reading.failure() for reading in readings)),
    )


def _in_turn(
    form: AbstractForm, belief: Belief, readings: list[_Adaptive], smoothed: Estimate | None
) -> list[GaussianEquivalent]:
    if len(readings) == 1:
        return [readings[0].equivalent(form, belief, smoothed)]

    def one_round(carry: _Round, due: Bool[Array, " sensors"]) -> tuple[_Round, None]:
        belief, earlier = carry
        found = []
        for reading, old, now in zip(readings, earlier, due, strict=True):
            reading = reading._replace(used=reading.used & now)
            found.append(tree_where(now, reading.equivalent(form, belief, smoothed), old))
            belief = _given(form, belief, reading.replaced_by(found[-1]))
        return (belief, found), None

    outliers = _outliers(form, belief, readings)
    start = belief, [reading.at_scale() for reading in readings]
    return lax.scan(one_round, start, jnp.stack([~outliers, outliers]))[0][1]


def _outliers(
    form: AbstractForm, belief: Belief, readings: list[_Adaptive]
) -> Bool[Array, " sensors"]:
    """Which readings are far from the estimate that all of them give together."""
    heard = jnp.stack([reading.used.any() for reading in readings])
    ones = jnp.ones(len(readings), belief.mean.dtype)

    def again(multiples: Array, _: None) -> tuple[Array, None]:
        after = belief
        for reading, multiple in zip(readings, multiples, strict=True):
            equivalent = GaussianEquivalent.of(multiple, len(reading.used))
            after = _given(form, after, reading.replaced_by(equivalent))
        after = form.centred(after, Euclidean())
        estimate = Estimate(after.mean, lazy_cov(after).with_unbounded(None))
        return jnp.stack([reading.multiple(estimate) for reading in readings]), None

    several = in_any_member(heard.sum() > 1)
    multiples = run_if(several, lambda: lax.scan(again, ones, length=_PASSES)[0], lambda _: ones)
    return _OUTLIER * multiples > jnp.min(jnp.where(heard, multiples, jnp.inf))


def _given(form: AbstractForm, belief: Belief, linear: LinearizedMeasurement) -> Belief:
    return form.condition(belief, linear.about(belief.mean)).belief

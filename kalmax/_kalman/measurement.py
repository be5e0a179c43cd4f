"""A row's readings as one linear measurement, `y - h(m) = H (x - m) + v`, on their way to the form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._distributions.belief import AbstractBelief, lazy_cov
from .._engine.row import InnovationReport, RowModel, innovation_report
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._jax.trees import tree_where
from .._linalg import LazyCovariance, all_finite, matmul
from .._model.joint import JointReading, joint_sensor
from .._spaces.spaces import normalised, reset_jacobian
from .forms.base import AbstractForm, Belief, LinearizedMeasurement
from .nominal import checked_cross_cov
from .rules.base import AbstractRule


class Estimate(NamedTuple):
    mean: Float[Array, " n"]
    cov: LazyCovariance


class Prior(NamedTuple):
    """What a reading is to update. Means are in the tangent space at the prediction."""

    form: AbstractForm
    predicted: Belief  # so its mean is zero
    current: Belief  # the same, after any sensors of the row that came earlier
    smoothed: Estimate | None  # what all rows say of this one, when a smoother iterates


class Pending(NamedTuple):
    """Readings as the stages of an update hand them on."""

    joint: JointReading
    linear: LinearizedMeasurement
    keep: Bool[Array, " m"] | None  # the elements to use; None where that is sure to be all
    reports: dict[str, InnovationReport] | None = None  # once a stage has made them
    log_likelihood: Float[Array, ""] | None = None  # the true one, less that of `linear`
    code: Code = 0

    @property
    def used(self) -> Bool[Array, " m"]:
        return self.joint.mask if self.keep is None else self.keep

    def at_scale(self) -> LinearizedMeasurement:
        """With the noises that have yet to be weighed, each at its scale."""
        return self.linear._replace(noise=self.linear.noise + self.joint.scales())


def linearize(
    rule: AbstractRule,
    joint: JointReading,
    predicted: AbstractBelief,
    about: AbstractBelief,
    row: RowModel,
) -> LinearizedMeasurement:
    """The readings as a linear function of the prediction's error, fitted under the belief `about`."""
    moments = about.mean, lazy_cov(about)
    if joint.present is not None and joint.function.slope is None:
        # At a gap the sensor may be singular; zero times its infinite slope must not reach the state.
        moments = tree_where(joint.mask.any(), moments, lax.stop_gradient(moments))
    value, H, R = rule.keyed(row.subkey(1)).propagate(joint.function, *moments)[0]
    residual = joint.residual(value)
    if about is not predicted:
        back = row.space.subtract(predicted.mean, about.mean)
        residual -= matmul(H, back)
        G = reset_jacobian(row.space, -back)
        H = H if G is None else matmul(H, G)
    C = joint.cross_cov
    if C is not None:
        C = checked_cross_cov(C, R, joint.mask, predicted.mean, row)
    return LinearizedMeasurement(H, R, residual, C)


def innovation_reports(
    prior: Prior, joint: JointReading, linear: LinearizedMeasurement, nis: Array | None = None
) -> dict[str, InnovationReport]:
    """Each sensor's innovation against the prediction, and the elements that pass its gate.

    A lone reading's `nis` may be known already.
    """
    form, predicted = prior.form, prior.predicted
    offset = form.offset(predicted)
    reports = {}
    for name, reading, span in joint.spans():
        own = linear.rows(span)
        residual = own.residual if offset is None else own.about(offset).residual
        own_nis = form.condition(predicted, own.masked(reading.present)).nis if nis is None else nis
        S = own.innovation(lazy_cov(predicted))
        reports[name] = innovation_report(reading, residual, S, own_nis)
    return reports


def predicted_readings(
    rule: AbstractRule, belief: AbstractBelief, row: RowModel
) -> tuple[dict[str, tuple[Array, Array]], Code]:
    """Each sensor's `h(m)` and `S = H P H' + R`."""
    P = lazy_cov(belief)
    moments, codes = {}, []
    for name, function in row.sensors(belief.mean).items():
        function, C = joint_sensor(row.model, {name: function}, row.step, belief.mean)
        value, H, R = rule.keyed(row.subkey(1)).linearize(function, belief.mean, P)
        S = (P.mapped(H) + R).limit()
        if C is not None:
            S += matmul(H, C) + matmul(H, C).T
        moments[name] = normalised(function.target, value), S
        codes += [function.code, fail_unless(all_finite(value) & ~jnp.isnan(S).any(), Cause.SENSOR)]
    return moments, first_failure(*codes)

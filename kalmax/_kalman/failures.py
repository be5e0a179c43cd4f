"""What can go wrong in one measurement update. Round-off that builds up is in `round_off.py`."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions.belief import lazy_cov
from .._engine.row import InnovationReport
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._linalg import all_finite
from .._model.joint import JointReading
from .forms.base import Belief, Correction, LinearizedMeasurement
from .round_off import is_coarse
from .rules.base import AbstractRule


def update_failure(
    joint: JointReading, linear: LinearizedMeasurement, predicted: Belief, correction: Correction
) -> Code:
    """A bad sensor, a noise that is no covariance, or an innovation without variance."""
    linear = linear.masked(joint.present)
    finite = all_finite(linear.residual, linear.H, linear.noise.variances())
    codes = [fail_unless(finite, Cause.SENSOR)]
    noise = linear.independent(lazy_cov(predicted)).noise
    if noise.negative is not None:
        cause = Cause.INDEFINITE if linear.cross_cov is None else Cause.CROSS_COV
        codes.append(fail_unless(all_finite(noise.lower()), cause))
    regular = ~jnp.isnan(correction.nis) & jnp.isfinite(correction.log_det)
    codes.append(fail_unless(regular, Cause.SINGULAR))
    return first_failure(*codes, fail_unless(jnp.isfinite(correction.nis), Cause.OVERFLOW))


def resolution_failure(
    rule: AbstractRule,
    joint: JointReading,
    H: Float[Array, "m n"],
    predicted: Belief,
    reports: dict[str, InnovationReport],
) -> Code:
    """Whether round-off swamps the rule's points, or an innovation."""
    mean = predicted.mean
    codes = []
    for name, reading, span in joint.spans():
        innovation, S, _, used = reports[name]
        if reading.function.slope is None:
            code = first_failure(rule.fault(mean, lazy_cov(predicted)), rule.fault(reading.y, S))
            codes.append(code if isinstance(code, int) else jnp.where(reading.mask.any(), code, 0))
        coarse = is_coarse(reading.y, innovation, H[span], mean, S.limit_variances())
        codes.append(fail_unless(~jnp.any(coarse & used), Cause.COARSE_READING))
    return first_failure(*codes)

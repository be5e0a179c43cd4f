"""What can go wrong in one measurement update. Round-off that builds up is in `round_off.py`."""

from typing import Any

import jax.numpy as jnp

from .._distributions.belief import lazy_cov
from .._distributions.density import GaussianDensity
from .._engine.row import InnovationReport, RowModel
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure
from .._linalg import all_finite
from .forms.base import Correction, LinearizedMeasurement
from .measurement import ReadingStack
from .round_off import is_coarse
from .rules.base import AbstractRule


def noise_failure(readings: ReadingStack, linear: LinearizedMeasurement, row: RowModel) -> Code:
    """Shared noise that is too large; a singular `StudentT`, or an outlier past its least weight."""
    dtype = linear.residual.dtype
    codes = [] if row.model.sensor_cov is None else [readings.function(row, dtype).code]
    for _, reading, span in readings.spans():
        if noise := reading.heavy_noise:
            density = GaussianDensity.of(noise.scale().masked(reading.mask))
            wild = density.distance(linear.residual[span]) > float(jnp.finfo(dtype).tiny) ** -0.8
            codes.append(fail_unless(~jnp.isnan(density.log_peak), Cause.EXACT_READING))
            codes.append(fail_unless(~wild, Cause.OVERFLOW))
    return first_failure(*(reading.code for reading in readings.values()), *codes) if codes else 0


def update_failure(
    readings: ReadingStack, linear: LinearizedMeasurement, predicted: Any, correction: Correction
) -> Code:
    """A bad reading or sensor, a noise that is no covariance, or an innovation without variance."""
    linear = linear.masked(readings.present)
    finite = all_finite(linear.residual, linear.H, linear.noise.variances())
    codes = [*(reading.code for reading in readings.values()), fail_unless(finite, Cause.SENSOR)]
    if (noise := linear.independent(lazy_cov(predicted)).noise).negative is not None:
        cause = Cause.INDEFINITE if linear.cross_cov is None else Cause.CROSS_COV
        codes.append(fail_unless(all_finite(noise.lower()), cause))
    regular = ~jnp.isnan(correction.nis) & jnp.isfinite(correction.log_det)
    codes.append(fail_unless(regular, Cause.SINGULAR))
    return first_failure(*codes, fail_unless(jnp.isfinite(correction.nis), Cause.OVERFLOW))


def resolution_failure(
    rule: AbstractRule,
    readings: ReadingStack,
    linear: LinearizedMeasurement,
    predicted: Any,
    reports: dict[str, InnovationReport],
) -> Code:
    """Whether round-off swamps the rule's points, or an innovation."""
    mean, codes = predicted.mean, []
    for name, reading, span in readings.spans():
        (_, S, _, used), (H, _, residual, _) = reports[name], linear.rows(span)
        if reading.function.slope is None:
            code = first_failure(rule.fault(mean, lazy_cov(predicted)), rule.fault(reading.y, S))
            codes.append(code if isinstance(code, int) else jnp.where(reading.mask.any(), code, 0))
        coarse = is_coarse(reading.y, residual, H, mean, S.limit_variances())
        codes.append(fail_unless(~jnp.any(coarse & used), Cause.COARSE_READING))
    return first_failure(*codes)

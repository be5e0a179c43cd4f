"""Measurement editing: underweighting, and the gate. See Carpenter and D'Souza (2018)."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._distributions.belief import lazy_cov
from .._engine.row import InnovationReport, innovation_report
from .._linalg import LazyCovariance, matmul
from .forms.base import AbstractForm, LinearizedMeasurement
from .measurement import ReadingStack


def underweighted(
    linear: LinearizedMeasurement, readings: ReadingStack, P: LazyCovariance
) -> LinearizedMeasurement:
    """`S = H P H' / p + R` is the usual update with `(1 / p - 1) H P H'` more noise."""
    noise, P = linear.noise, P.with_unbounded(None)
    for _, reading, span in readings.spans():
        if (p := reading.sensor.underweight) is None:
            continue
        own = linear._replace(noise=linear.noise + readings.scales()).rows(span)
        own = own.masked(reading.present)
        R = jnp.where(reading.mask[:, None], own.noise.matrix(), 0)
        wide = (1 - p) * _frobenius(P.mapped(own.H).matrix()) > p * _frobenius(R)
        H = jnp.pad(own.H, ((span.start, len(linear.H) - span.stop), (0, 0)))
        noise += P.mapped(jnp.where(wide, (1 / p - 1) ** 0.5 * H, 0))
    return linear._replace(noise=noise)


def _frobenius(A: Float[Array, "m m"]) -> Float[Array, ""]:
    A = jax.lax.stop_gradient(A)
    largest = jnp.maximum(jnp.max(jnp.abs(A)), jnp.finfo(A.dtype).tiny)
    return largest * jnp.sqrt(jnp.sum((A / largest) ** 2))


def innovation_reports(
    form: AbstractForm,
    predicted: Any,
    linear: LinearizedMeasurement,
    readings: ReadingStack,
    nis: Array | None = None,
) -> dict[str, InnovationReport]:
    """Each sensor's innovation against the prediction, and the elements that pass its gate.

    A lone reading's `nis` may be known already. `innovation_report` applies the gate, and the gates'
    tests are in `_model/gates.py`.
    """
    reports, offset = {}, form.offset(predicted)
    for name, reading, span in readings.spans():
        own = linear.rows(span)
        residual = own.residual if offset is None else own.residual - matmul(own.H, offset)
        own_nis = form.condition(predicted, own.masked(reading.present)).nis if nis is None else nis
        S = own.innovation(lazy_cov(predicted))
        reports[name] = innovation_report(reading, residual, S, own_nis)
    return reports

"""Measurement editing for Gaussian methods: underweight, then gate. Gaps are handled here too."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg import Spread, matmul
from .._model.channel import stacked
from .._model.sensors import Reading
from .._model.trees import chosen_by
from .base import Report
from .forms import AbstractForm
from .forms.base import Linear
from .rules.base import AbstractRule

# The innovation covariance of a longer reading is stored as its terms, to keep the cost linear.
_STORED_SIZE = 32


def spans(readings: Sequence[Reading]) -> list[slice]:
    """Where each reading lies in the stack of them all."""
    ends = np.cumsum([len(reading.mask) for reading in readings]).tolist()
    return [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]


def present_in_stack(readings: Sequence[Reading]) -> Bool[Array, " m"] | None:
    if readings[0].present is None:
        return None
    return jnp.concatenate([reading.mask for reading in readings])


def linearised(
    rule: AbstractRule,
    readings: Sequence[Reading],
    prediction: Any,
    about: Any,
    key: PRNGKeyArray | None,
) -> Linear:
    """The readings as one linear function of the prediction's error, fitted under `about`."""
    channel = stacked([reading.channel for reading in readings], prediction.mean.dtype)
    mean, spread, present = about.mean, about._spread(), present_in_stack(readings)
    if present is not None and channel.slope is None:
        # At a gap the sensor may be singular; zero times its infinite slope must not reach the state.
        mean, spread = chosen_by(
            present.any(), (mean, spread), jax.lax.stop_gradient((mean, spread))
        )
    value, H, noise = rule.linearise(channel, mean, spread, key)
    values = jnp.split(value, np.cumsum([len(reading.y) for reading in readings])[:-1])
    residual = jnp.concatenate([r.residual(v) for r, v in zip(readings, values, strict=True)])
    if about is not prediction:
        residual -= matmul(H, channel.source.subtract(prediction.mean, about.mean))
    return Linear(H, noise, residual)


def underweighted(linear: Linear, readings: Sequence[Reading], spread: Spread) -> Linear:
    """`S = H P H' / p + R` is the usual update with `(1 / p - 1) H P H'` more noise."""
    noise, spread = linear.noise, spread.with_unbounded(None)
    for reading, span in zip(readings, spans(readings), strict=True):
        if (p := reading.sensor.underweight) is None:
            continue
        own = linear.rows(span).masked(reading.present)
        R = jnp.where(reading.mask[:, None], own.noise.cov(), 0)
        wide = (1 - p) * _frobenius(spread.mapped(own.H).cov()) > p * _frobenius(R)
        H = jnp.pad(own.H, ((span.start, len(linear.H) - span.stop), (0, 0)))
        noise += spread.mapped(jnp.where(wide, (1 / p - 1) ** 0.5 * H, 0))
    return linear._replace(noise=noise)


def _frobenius(A: Float[Array, "m m"]) -> Float[Array, ""]:
    A = jax.lax.stop_gradient(A)
    largest = jnp.maximum(jnp.max(jnp.abs(A)), jnp.finfo(A.dtype).tiny)
    return largest * jnp.sqrt(jnp.sum((A / largest) ** 2))


def assessed(
    form: AbstractForm, prediction: Any, own: Linear, reading: Reading, nis: Array | None = None
) -> Report:
    """One sensor's innovation against the prediction, and the elements that pass its gate."""
    spread, residual = own.innovation(prediction._spread()), own.residual
    if (offset := form.offset(prediction)) is not None:
        residual -= matmul(own.H, offset)
    if nis is None:
        nis = form.condition(prediction, own.masked(reading.present)).nis
    used = reading.mask
    if reading.sensor.gate is not None:
        used = reading.sensor.gate._passes(residual, spread.limit_variances(), nis, used)
    return report(residual, spread, nis, used, reading)


def report(residual: Array, spread: Spread, nis: Array, used: Array, reading: Reading) -> Report:
    return Report(jnp.where(reading.mask, residual, jnp.nan), innovation_spread(spread), nis, used)


def innovation_spread(spread: Spread) -> Spread:
    """An innovation's covariance as a result stores it."""
    return Spread.of(spread.limit()) if spread.size <= _STORED_SIZE else spread

"""A row's readings as one linear measurement: `y - h(m) = H (x - m) + v`."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._distributions.belief import lazy_cov
from .._engine.row import RowModel
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_unless
from .._jax.trees import tree_where
from .._linalg import LazyCovariance, all_finite, matmul
from .._model.model import cross_cov_at
from .._model.noisy_function import NoisyFunction
from .._model.sensors import Reading
from .._model.shared_noise import jointly
from .._spaces.spaces import normalised, reset_jacobian
from .forms.base import LinearizedMeasurement
from .nominal import are_compatible, moved_from
from .rules.base import AbstractRule


class ReadingStack(dict[str, Reading]):
    """Readings by their sensors' names, as one long vector."""

    @property
    def mask(self) -> Bool[Array, " m"]:
        return jnp.concatenate([reading.mask for reading in self.values()])

    @property
    def present(self) -> Bool[Array, " m"] | None:
        """The mask, or None where no gap is possible."""
        return None if next(iter(self.values())).present is None else self.mask

    def function(self, row: RowModel, dtype: Any) -> NoisyFunction:
        """The sensors as one. Student's t noise is left out, since the update weighs it."""
        functions = {name: reading.function for name, reading in self.items()}
        for name in (name for name, reading in self.items() if reading.heavy_noise):
            zeros = jnp.zeros(functions[name].tangent_size, dtype)
            functions[name] = functions[name]._replace(added=LazyCovariance.of(zeros))
        return jointly(functions, row.model.sensor_cov, row.step, dtype, self.present)

    def scales(self) -> LazyCovariance | None:
        """The scale of what `function` leaves out."""
        size, total = len(self.mask), None
        for _, reading, span in self.spans():
            if noise := reading.heavy_noise:
                total = noise.scale().padded(span, size) + total
        return total

    def spans(self) -> Iterator[tuple[str, Reading, slice]]:
        """Each reading, and where it lies in the vector."""
        end = 0
        for name, reading in self.items():
            start, end = end, end + len(reading.mask)
            yield name, reading, slice(start, end)


def linearize_readings(
    rule: AbstractRule, readings: ReadingStack, predicted: Any, about: Any, row: RowModel
) -> LinearizedMeasurement:
    """The readings as a linear function of the prediction's error, fitted under the belief `about`."""
    function, mean, P = readings.function(row, predicted.mean.dtype), about.mean, lazy_cov(about)
    if (present := readings.present) is not None and function.slope is None:
        # At a gap the sensor may be singular; zero times its infinite slope must not reach the state.
        mean, P = tree_where(present.any(), (mean, P), lax.stop_gradient((mean, P)))
    value, H, R = rule.keyed(row.subkey(1)).linearize(function, mean, P)
    values = jnp.split(value, np.cumsum([len(each.y) for each in readings.values()])[:-1])
    residual = jnp.concatenate(list(map(Reading.residual, readings.values(), values)))
    if about is not predicted:
        back = row.space.subtract(predicted.mean, about.mean)
        residual -= matmul(H, back)
        H = H if (G := reset_jacobian(row.space, -back)) is None else matmul(H, G)
    C = None if row.model.cross_cov is None else _cross_cov(readings, predicted.mean, R, row)
    return LinearizedMeasurement(H, R, residual, C)


def _cross_cov(readings: ReadingStack, x: Array, R: LazyCovariance, row: RowModel) -> Array:
    """The covariance of the process noise with the readings' noise; NaN if there can be none such."""
    dynamics, present = row.model.dynamics, readings.mask
    C = cross_cov_at(row.model, row.step, x, [each.function for each in readings.values()])
    C = jnp.where(row.moved & (present[None, :] | ~jnp.isnan(C)), C, 0)
    if not (dynamics.linear or getattr(dynamics, "additive", False)):
        return C  # Q depends on the row before, which is gone.
    Q = moved_from(dynamics, x, row.step, row.space, row.moved)[2]
    possible = are_compatible(Q, jnp.where(present[None, :], C, 0), R.masked(present).matrix())
    return nan_unless(possible | ~all_finite(Q, R.variances()), C)


def predicted_readings(
    rule: AbstractRule, belief: Any, row: RowModel
) -> tuple[dict[str, tuple[Array, Array]], Code]:
    """Each sensor's `h(m)` and `S = H P H' + R`."""
    P, functions, C = lazy_cov(belief), row.sensors(belief.mean), None
    if row.model.cross_cov is not None:
        C = cross_cov_at(row.model, row.step, belief.mean, functions.values())
    moments, codes = {}, []
    for name, function in functions.items():
        value, H, R = rule.keyed(row.subkey(1)).linearize(function, belief.mean, P)
        S = (P.mapped(H) + R).limit()
        if C is not None:
            shared, C = matmul(H, C[:, : len(H)]), C[:, len(H) :]
            S += shared + shared.T
        moments[name], finite = (normalised(function.target, value), S), all_finite(value)
        codes += [function.code, fail_unless(finite & ~jnp.isnan(S).any(), Cause.SENSOR)]
    return moments, first_failure(*codes)

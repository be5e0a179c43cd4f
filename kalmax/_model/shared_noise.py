"""Noise that named sensors share: a model's `sensor_cov`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._failures.causes import Cause
from .._failures.status import fail_unless, first_failure, nan_if_failed
from .._linalg import LazyCovariance, is_covariance
from .mixture_noise import is_heavy_tailed, law_of
from .noisy_function import NoisyFunction, stacked
from .sensors import AbstractSensor
from .values import Step, as_matrix, matrix_at

SensorCov = dict[tuple[str, str], Any]


def as_sensor_cov(given: Any, sensors: Any) -> SensorCov | None:
    """`sensor_cov` as `Model` was given it, checked."""
    if not isinstance(given, Mapping) or not isinstance(sensors, dict):
        raise TypeError(
            'sensor_cov must be a dict such as {("a", "b"): C}, for a dict of sensors with those names.'
        )
    for pair in given:
        if not (isinstance(pair, tuple) and len(pair) == len(set(pair) & sensors.keys()) == 2):
            raise ValueError(
                f"Each key of sensor_cov must be two of the sensors {sorted(sensors)}; got {pair!r}."
            )
        if pair[::-1] in given:
            raise ValueError(f"sensor_cov has {pair} in both orders. Give each pair once.")
        for name in pair:
            _check_gaussian(sensors[name], name)
    return {pair: as_matrix(C, f"sensor_cov[{pair}]") for pair, C in given.items()} or None


def _check_gaussian(sensor: AbstractSensor, name: str) -> None:
    if not getattr(sensor, "additive", True) or law_of(sensor) or is_heavy_tailed(sensor):
        raise ValueError(
            f"sensor_cov needs noise that is additive and Gaussian, and that of sensor {name!r} is not."
        )


def jointly(
    functions: dict[str, NoisyFunction],
    sensor_cov: SensorCov | None,
    step: Step,
    dtype: Any,
    present: Bool[Array, " m"] | None = None,
) -> NoisyFunction:
    """The sensors as one, with the noise that they share. Elements not `present` share none."""
    joint = stacked(list(functions.values()), dtype)
    if sensor_cov is None:
        return joint
    assert joint.added is not None

    def block(a: str, b: str) -> Array:
        shape = functions[a].tangent_size, functions[b].tangent_size
        given = sensor_cov.get((a, b), jnp.zeros(shape, dtype))
        return matrix_at(given, step, dtype, f"sensor_cov[{(a, b)}]", shape)

    C = jnp.block([[block(a, b) for b in functions] for a in functions])
    C = C if present is None else jnp.where(present[:, None] & present[None, :], C, 0)
    R = LazyCovariance.of(joint.added.matrix() + C + C.T)
    valid = is_covariance((R if present is None else R.masked(present)).matrix())
    code = first_failure(joint.code, fail_unless(valid, Cause.SENSOR_COV))
    return joint._replace(added=nan_if_failed(R, code), code=code)

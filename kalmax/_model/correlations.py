"""Noise that named sensors share, `sensor_cov`, and that they share with the dynamics, `cross_cov`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._failures.causes import Cause
from .._failures.status import fail_unless, first_failure, nan_if_failed
from .._linalg import LazyCovariance, is_covariance
from .laws.gaussian import GaussianLaw
from .noisy_function import NoisyFunction
from .part import has_gaussian_noise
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
    if not has_gaussian_noise(sensor):
        raise ValueError(
            f"sensor_cov needs noise that is additive and Gaussian, and that of sensor {name!r} is not. "
            "A covariance alone does not say how other noises are tied together."
        )


def with_shared_noise(
    joint: NoisyFunction,
    functions: dict[str, NoisyFunction],
    sensor_cov: SensorCov,
    step: Step,
    present: Bool[Array, " m"] | None,
) -> NoisyFunction:
    """These sensors as one, with the noise that they share. Elements not `present` share none."""
    assert joint.added is not None
    dtype = joint.added.dtype

    def block(a: str, b: str) -> Array:
        shape = functions[a].tangent_size, functions[b].tangent_size
        given = sensor_cov.get((a, b), jnp.zeros(shape, dtype))
        return matrix_at(given, step, dtype, f"sensor_cov[{(a, b)}]", shape)

    C = jnp.block([[block(a, b) for b in functions] for a in functions])
    if present is not None:
        C = jnp.where(present[:, None] & present[None, :], C, 0)
    R = LazyCovariance.of(joint.added.matrix() + C + C.T)
    valid = is_covariance((R if present is None else R.masked(present)).matrix())
    code = first_failure(joint.code, fail_unless(valid, Cause.SENSOR_COV))
    R = nan_if_failed(R, code)
    gaussian = all(
        f.inner is None and f.law is not None and f.law.gaussian for f in functions.values()
    )
    return joint._replace(added=R, law=GaussianLaw(R.matrix()) if gaussian else None, code=code)


def are_compatible(
    Q: Float[Array, "n n"], C: Float[Array, "n m"], R: Float[Array, "m m"]
) -> Bool[Array, ""]:
    """Whether two noises can have this cross-covariance."""
    return is_covariance(jnp.block([[Q, C], [C.T, R]]))

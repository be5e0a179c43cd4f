"""A model in other coordinates."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._base.arrays import as_floats, check_finite
from .._base.markers import resolve
from .._base.reprs import PublicModule
from .._distributions.gaussian import gaussian
from .._distributions.information import Information, information_matrix
from .._distributions.mixture import Mixture
from .._jax.trees import is_traced, replaced
from .._linalg import matmul, sandwich
from .._model.dynamics import Dynamics, LinearDynamics
from .._model.model import Model, as_given, by_sensor, check_model, sensors_of
from .._model.sensors import LinearSensor, Sensor
from .._model.values import Step, is_per_row
from .._sde.equations import SDE, LinearSDE

_MATRIX = {LinearDynamics: "F", LinearSDE: "A", LinearSensor: "H"}
_FUNCTION = {Dynamics: "f", SDE: "drift", Sensor: "h"}


def change_variables(model: Model, *, state: Any = None, measurement: Any = None) -> Model:
    """The same model for the state `state @ x` and the readings `measurement @ y`.

    Markers are fixed at their present values.

    Args:
        state: An invertible matrix.
        measurement: An invertible matrix; a dict of them for named sensors, which may leave some out.
    """
    check_model(model)
    model, T = resolve(model), _as_change(state, "state", model.space)
    if T is not None and T.shape[1] != len(model.prior.mean):
        raise ValueError(
            f"state must be {len(model.prior.mean)} by {len(model.prior.mean)}; got {T.shape}."
        )
    back = None if T is None else jnp.linalg.inv(T)
    given = (
        {} if measurement is None else by_sensor(model, measurement, "measurement", partial=True)
    )
    changes = {
        name: _as_change(given.get(name), "measurement", s.space)
        for name, s in sensors_of(model).items()
    }
    sensors = {
        name: _changed(sensor, changes[name], back) for name, sensor in sensors_of(model).items()
    }
    cross_cov = None
    if model.cross_cov is not None:
        shared = by_sensor(model, model.cross_cov, "cross_cov", partial=True).items()
        cross_cov = as_given(
            model,
            {n: _between(T, C, None if (M := changes[n]) is None else M.T) for n, C in shared},
        )
    prior = model.prior if T is None or back is None else _changed_belief(model.prior, T, back)
    return Model(
        prior,
        _changed(model.dynamics, T, back),
        as_given(model, sensors),
        space=model.space,
        cross_cov=cross_cov,
    )


def _as_change(given: Any, name: str, space: Any) -> Array | None:
    if given is None:
        return None
    if space is not None:
        raise ValueError(f"{name} cannot be changed in a space with angles or quaternions.")
    M = jnp.atleast_2d(as_floats(given, name))
    check_finite(M, name)
    if M.ndim != 2 or M.shape[0] != M.shape[1]:
        raise ValueError(f"{name} must be a square matrix; got shape {M.shape}.")
    if not is_traced(M):
        scaled = np.asarray(M)
        for axis in (0, 1):
            scaled = scaled / np.maximum(
                np.abs(scaled).max(axis=axis, keepdims=True), np.finfo(M.dtype).tiny
            )
        if np.linalg.matrix_rank(scaled) < len(M):
            raise ValueError(f"{name} must be invertible; it is singular.")
    return M


def _product(left: Array | None, value: Any, right: Array | None, vector: bool) -> Array:
    value = jnp.atleast_1d(jnp.asarray(value)) if vector else jnp.atleast_2d(jnp.asarray(value))
    value = value if left is None else matmul(left, value.astype(left.dtype))
    return value if right is None else matmul(value.astype(right.dtype), right)


class _Between(PublicModule):
    left: Array | None
    value: Any
    right: Array | None
    vector: bool = eqx.field(static=True)

    def __call__(self, step: Step) -> Array:
        return _product(self.left, self.value(step), self.right, self.vector)


def _between(
    left: Array | None, value: Any, right: Array | None = None, vector: bool = False
) -> Any:
    """`left @ value @ right`, for a value of any kind."""
    if value is None or (left is None and right is None):
        return value
    if is_per_row(value):
        return replaced(
            value, values=jax.vmap(lambda row: _product(left, row, right, vector))(value.values)
        )
    return (
        _Between(left, value, right, vector)
        if callable(value)
        else _product(left, value, right, vector)
    )


class _Composed(PublicModule):
    left: Array | None
    function: Any
    right: Array | None
    vector: bool = eqx.field(static=True)

    def __call__(self, x: Array, *rest: Any) -> Array:
        value = self.function(
            x if self.right is None else matmul(self.right.astype(x.dtype), x), *rest
        )
        return _product(self.left, value, None, self.vector)


def _changed(part: Any, out: Array | None, back: Array | None) -> Any:
    """Dynamics or a sensor whose output is multiplied by `out`, and whose state by `back` first."""
    kind, gain = type(part), part.noise_gain
    if kind not in _MATRIX | _FUNCTION:
        raise TypeError("Change variables before adding a shaping filter or discretising.")
    if kind is SDE and callable(gain):
        gain = _Composed(out, gain, back, False)
    elif getattr(part, "additive", True):
        gain = out if gain is None else _between(out, gain)
    if kind in _FUNCTION:
        function = _Composed(out, getattr(part, _FUNCTION[kind]), back, True)
        return replaced(part, noise_gain=gain, **{_FUNCTION[kind]: function})
    known = {
        "control": _between(out, part.control),
        "offset": _between(out, part.offset, vector=True),
    }
    return replaced(
        part,
        noise_gain=gain,
        **known,
        **{_MATRIX[kind]: _between(out, getattr(part, _MATRIX[kind]), back)},
    )


def _changed_belief(belief: Any, T: Array, back: Array) -> Any:
    if isinstance(belief, Information):
        return Information(
            matmul(belief.vector, back), sandwich(back.T, information_matrix(belief))
        )
    if isinstance(belief, Mixture):
        return Mixture(
            belief.weights, matmul(belief.means, T.T), jax.vmap(sandwich, (None, 0))(T, belief.covs)
        )
    return gaussian(matmul(T, belief.mean), sandwich(T, belief.cov))

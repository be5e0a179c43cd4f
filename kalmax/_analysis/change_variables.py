"""A model in other coordinates."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks.arrays import Numbers, as_floats, check_finite
from .._display.reprs import PublicModule
from .._distributions.belief import AbstractBelief, in_space, lazy_cov
from .._distributions.gaussian import gaussian
from .._distributions.information import Information, information_matrix
from .._distributions.mixture import Mixture
from .._jax.trees import is_traced, replaced
from .._kalman.forms.information import InformationForm
from .._linalg import matmul, sandwich
from .._markers.markers import resolve
from .._model.dynamics import Dynamics, LinearDynamics, with_names
from .._model.joint import with_correlations
from .._model.model import Model, as_given, require_model, sensors_of, state_space, without_names
from .._model.sensors import LinearSensor, Sensor
from .._model.values import Step, is_per_row
from .._sde.equations import SDE, LinearSDE
from .design import given_by_sensor

_MATRIX = {LinearDynamics: "F", LinearSDE: "A", LinearSensor: "H"}
_FUNCTION = {Dynamics: "f", SDE: "drift", Sensor: "h"}


def change_variables(
    model: Model,
    *,
    state: Numbers | None = None,
    measurement: Numbers | Mapping[str, Numbers] | None = None,
) -> Model:
    """The same model for the state `state @ x` and the readings `measurement @ y`.

    Args:
        model: The model to change. Its markers are fixed at their present values.
        state: An invertible matrix.
        measurement: An invertible matrix; a dict of them for named sensors, which may leave some out.

    Returns:
        The model in the new variables. A changed state has no names.

    Examples:
        >>> import kalmax as kx
        >>> metres = kx.Model(kx.Gaussian(2, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> centimetres = kx.change_variables(metres, state=[[100]])
        >>> print(centimetres.prior.mean, centimetres.prior.std)
        [200.] [100.]
    """
    require_model(model)
    model, T = resolve(model), _as_change(state, "state", model.space)
    prior, size, back = model.prior, len(model.prior.mean), None
    if T is not None:
        if len(T) != size:
            raise ValueError(f"state must be {size} by {size}; got {T.shape}.")
        back = jnp.linalg.inv(T)
        prior = _changed_belief(prior, T, back)
    given = given_by_sensor(model, measurement, "measurement")
    changes: dict[str | None, Array | None] = {None: T}
    sensors = {}
    for name, sensor in sensors_of(model).items():
        changes[name] = _as_change(given.get(name), "measurement", sensor.space)
        sensors[name] = _changed(sensor, changes[name], back)
    transposed = jax.tree.map(jnp.transpose, {name: changes[name] for name in sensors})
    model = with_correlations(model, lambda a, C, b: _between(changes[a], C, transposed[b]))
    dynamics = _changed(model.dynamics, T, back)
    if T is not None:  # The old names would mislead.
        model = without_names(model)
        dynamics = with_names(dynamics, None)
    prior = in_space(prior, state_space(model), "The prior")
    return replaced(model, prior=prior, dynamics=dynamics, sensor=as_given(model, sensors))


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
        scaled, tiny = np.asarray(M), np.finfo(M.dtype).tiny
        for axis in (0, 1):
            scaled = scaled / np.maximum(np.abs(scaled).max(axis=axis, keepdims=True), tiny)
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


def _between(left: Array | None, value: Any, right: Array | None, vector: bool = False) -> Any:
    """`left @ value @ right`, for a value of any kind. None stands for the identity."""
    if value is None or (left is None and right is None):
        return value
    if is_per_row(value):
        values = jax.vmap(lambda row: _product(left, row, right, vector))(value.values)
        return replaced(value, values=values)
    return (_Between if callable(value) else _product)(left, value, right, vector)


class _Composed(PublicModule):
    left: Array | None
    function: Any
    right: Array | None
    vector: bool = eqx.field(static=True)

    def __call__(self, x: Array, *rest: Any) -> Array:
        x = x if self.right is None else matmul(self.right.astype(x.dtype), x)
        return _product(self.left, self.function(x, *rest), None, self.vector)


def _changed(part: Any, out: Array | None, back: Array | None) -> Any:
    """Dynamics or a sensor whose output is multiplied by `out`, and whose state by `back` first."""
    kind, gain = type(part), part.noise_gain
    if kind not in _MATRIX | _FUNCTION:
        raise TypeError(
            "change_variables needs plain dynamics and sensors. Use it before add_shaping_filter, "
            "discretize or superpose."
        )
    if kind is SDE and callable(gain):
        gain = _Composed(out, gain, back, False)
    elif getattr(part, "additive", True):
        gain = out if gain is None else _between(out, gain, None)
    if kind in _FUNCTION:
        function = _Composed(out, getattr(part, _FUNCTION[kind]), back, True)
        return replaced(part, noise_gain=gain, **{_FUNCTION[kind]: function})
    matrix = {_MATRIX[kind]: _between(out, getattr(part, _MATRIX[kind]), back)}
    control = _between(out, part.control, None)
    offset = _between(out, part.offset, None, vector=True)
    return replaced(part, noise_gain=gain, control=control, offset=offset, **matrix)


def _changed_belief(belief: AbstractBelief, T: Array, back: Array) -> AbstractBelief:
    if isinstance(belief, Information):
        if not is_traced(belief) and np.isinf(belief.matrix).any():  # Some direction is exact.
            return InformationForm().pack(matmul(T, belief.mean), lazy_cov(belief).mapped(T))
        matrix = sandwich(back.T, information_matrix(belief))
        return Information(matmul(belief.vector, back), matrix)
    if isinstance(belief, Mixture):
        covs = jax.vmap(sandwich, (None, 0))(T, belief.covs)
        return Mixture(belief.weights, matmul(belief.means, T.T), covs)
    return gaussian(matmul(T, belief.mean), sandwich(T, belief.cov))

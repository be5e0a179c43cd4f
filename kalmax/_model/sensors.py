"""How a reading depends on the state."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._checks.arrays import as_fraction, check_type
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_if_failed
from .._jax.masked_gradients import HARMLESS
from .._spaces.spaces import AbstractSpace, as_space, check_point_size, is_flat, lies_outside
from .gates import AbstractGate
from .laws.base import AbstractLaw
from .laws.gaussian import AbstractSensorNoise
from .noisy_function import NoisyFunction
from .part import AbstractPart, EvaluationPoint, function_at, linear_function, user_function
from .values import Covariance, Step, Value, as_function, as_matrix, as_noise, as_vector, optional


class AbstractSensor(AbstractPart):
    """How a reading depends on the state: `LinearSensor` or `Sensor`.

    Use it in annotations and with `isinstance`; it is not for subclassing. The sensors that
    `add_shaping_filter` makes are of this type too.
    """

    space: AbstractSpace | None
    gate: AbstractGate | None
    underweight: float | None = eqx.field(static=True)

    _bad_noise: ClassVar[Cause] = Cause.SENSOR_NOISE
    _allows_infinite_noise: ClassVar[bool] = True


def _options(space: Any, gate: Any, underweight: Any) -> tuple[Any, Any, Any]:
    as_space(space)
    check_type(gate, AbstractGate | None, "gate", "a ChiSquareGate, a SigmaGate or None")
    return space, gate, optional(as_fraction, underweight, "underweight")


def _as_sensor_noise(noise: Any, owner: str, additive: bool = True) -> Any:
    if not isinstance(noise, AbstractSensorNoise):
        return as_noise(noise, f"The noise of {owner}", infinite=True)
    if not additive:
        raise ValueError(
            f"{type(noise).__name__} noise must be additive: each reading is weighed by the density of "
            "its residual, and a noise within the function leaves that unknown."
        )
    return noise


class LinearSensor(AbstractSensor):
    """`y = H x + control u + offset + noise_gain v`.

    Each value is a constant, a function of the `Step`, a `PerRow`, or a `learn` marker.

    Args:
        H: The measurement matrix.
        noise: The covariance of `v`: a matrix, its diagonal or one variance; or a `Mixture` or a
            `StudentT`. An infinite variance makes its element a missing reading.
        control: The matrix that applies each row of `inputs`.
        offset: A known vector.
        noise_gain: The matrix through which `v` enters; by default the identity.
        space: The space of the readings, such as `Angles(1)`.
        gate: A `ChiSquareGate` or `SigmaGate` that rejects implausible readings.
        underweight: A fraction `p`. While `(1 - p) |H P H'| > p |R|` in the Frobenius norm, the gate
            and the update use `S = H P H' / p + R`, so a precise reading cannot collapse a wide
            belief in one step.

    Examples:
        The first of two states, read with a deviation of 0.5:

        >>> import kalmax as kx
        >>> kx.LinearSensor([[1, 0]], noise=0.5**2)
        LinearSensor(H=f32[1,2], noise=f32[])
    """

    H: Any
    control: Any
    offset: Any

    linear: ClassVar[bool] = True
    _repr_shown = ("H",)

    def __init__(
        self,
        H: Value,
        noise: Covariance,
        *,
        control: Value | None = None,
        offset: Value | None = None,
        noise_gain: Value | None = None,
        space: AbstractSpace | None = None,
        gate: AbstractGate | None = None,
        underweight: float | None = None,
    ) -> None:
        self.H = as_matrix(H, "H")
        self.noise = _as_sensor_noise(noise, "LinearSensor")
        self.control = optional(as_matrix, control, "control")
        self.offset = optional(as_vector, offset, "offset")
        self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")
        self.space, self.gate, self.underweight = _options(space, gate, underweight)

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        return linear_function(self, point, "H", self.H, self.control, self.offset)


class Sensor(AbstractSensor):
    """`y = h(x, step) + noise_gain v`.

    Args:
        h: Any callable pytree, such as a function or a network.
        noise: The covariance of `v`, in any of the ways that `LinearSensor` takes it.
        noise_gain: The matrix through which `v` enters; by default the identity.
        additive: If False, `y = h(x, v, step)`, and `noise` must be a vector or a matrix.
        space: The space of the readings, such as `Angles(1)`.
        gate: A `ChiSquareGate` or `SigmaGate` that rejects implausible readings.
        underweight: As in `LinearSensor`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import kalmax as kx
        >>> def radar(x, step):  # range and bearing
        ...     return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])
        >>> sensor = kx.Sensor(radar, noise=[0.25, 1e-4], space=kx.Angles(1))
        >>> print(sensor.h(jnp.array([3.0, 4.0]), kx.Step()).round(2))
        [5.   0.93]
    """

    h: Callable[..., Array]
    additive: bool = eqx.field(static=True)

    _repr_shown = ("h",)

    def __init__(
        self,
        h: Callable[..., Any],
        noise: Covariance,
        *,
        noise_gain: Value | None = None,
        additive: bool = True,
        space: AbstractSpace | None = None,
        gate: AbstractGate | None = None,
        underweight: float | None = None,
    ) -> None:
        self.h = as_function(h, "h", "x, step" if additive else "x, v, step")
        self.noise = _as_sensor_noise(noise, "Sensor", additive)
        self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")
        self.additive = bool(additive)
        self.space, self.gate, self.underweight = _options(space, gate, underweight)

    def _function_at(self, point: EvaluationPoint) -> NoisyFunction:
        return user_function(self, point, "h", self.h, self.additive)


class Reading(NamedTuple):
    """One sensor's reading at one row."""

    sensor: AbstractSensor
    function: NoisyFunction
    y: Float[Array, " size"]
    present: Bool[Array, " m"] | None  # None where no gap is possible
    code: Code

    @property
    def mask(self) -> Bool[Array, " m"]:
        """`present`, as an array even where no gap is possible."""
        return jnp.ones(self.function.tangent_size, bool) if self.present is None else self.present

    @property
    def law(self) -> AbstractLaw:
        assert self.function.law is not None
        return self.function.law

    @property
    def adapts(self) -> bool:
        return self.function.law is not None and self.function.law.adapts

    def residual(self, predicted: Float[Array, " size"]) -> Float[Array, " m"]:
        """The reading less a prediction of it, and zero where it is missing."""
        y, space = self.y, self.function.target
        if self.present is None:
            return space.subtract(y, predicted)
        if not is_flat(space):
            y = jnp.where(jnp.isnan(y), jax.lax.stop_gradient(predicted), y)
        return jnp.where(self.present, space.subtract(y, predicted), 0)


def reading_at(
    sensor: AbstractSensor,
    name: str,
    y: Array,
    step: Step,
    state: Array,
    space: AbstractSpace,
    gaps: bool,
) -> Reading:
    """The sensor at a row, together with its reading."""
    target = as_space(sensor.space)
    check_point_size(target, len(y), f"Each row of ys for {name}")
    point = EvaluationPoint(name, step, state, space, target, len(y))
    usable = ~jnp.any(jnp.isinf(y)) if gaps else jnp.all(jnp.isfinite(y))
    code = fail_unless(usable & ~jnp.asarray(lies_outside(target, y)), Cause.READING)
    if not gaps:
        function = with_finite_noise(function_at(sensor, point))
        return Reading(sensor, function, y, None, first_failure(code, function.code))
    function = _with_gaps(sensor, point, present := present_in(target, y))
    infinite, own = infinite_variances(function)
    if infinite is not None:
        present &= ~infinite
        y = jnp.where(infinite, jnp.nan, y) if is_flat(target) else y
        if not isinstance(
            sensor.noise, AbstractLaw
        ):  # These gaps too may hide NaN in other values.
            function = _with_gaps(sensor, point, present)
    return Reading(sensor, function, y, present, first_failure(code, function.code, own))


def _with_gaps(
    sensor: AbstractSensor, point: EvaluationPoint, present: Bool[Array, " m"]
) -> NoisyFunction:
    point = point._replace(present=present)
    u = jax.tree.map(lambda u: point.masked(u, False, HARMLESS), point.step.u)
    return function_at(sensor, point._replace(step=point.step._replace(u=u)))


def present_in(space: AbstractSpace, y: Float[Array, " size"]) -> Bool[Array, " m"]:
    """The tangent elements that a reading fixes. One NaN in a quaternion takes out all three."""
    y = jax.lax.stop_gradient(y)
    return ~jnp.isnan(y if is_flat(space) else space.subtract(y, y))


def raw_sensor_function(
    sensor: AbstractSensor, name: str, step: Step, state: Array, space: AbstractSpace
) -> NoisyFunction:
    """The sensor at a row with no reading. Follow it with `infinite_variances` or `with_finite_noise`."""
    return function_at(sensor, EvaluationPoint(name, step, state, space, as_space(sensor.space)))


def infinite_variances(function: NoisyFunction) -> tuple[Bool[Array, " m"] | None, Code]:
    """The elements that an infinite variance makes missing, and a failure if it does more."""
    found = None if function.law is None else function.law.infinite_elements()
    if found is None:
        return None, 0
    infinite, simple = found
    if function.inner is not None:
        return None, fail_unless(~infinite.any(), Cause.SENSOR_NOISE)
    return infinite, fail_unless(simple, Cause.SENSOR_NOISE)


def with_finite_noise(function: NoisyFunction) -> NoisyFunction:
    """The function, made a failure if a variance is infinite: for where no gap can stand for one."""
    found = None if function.law is None else function.law.infinite_elements()
    if found is None:
        return function
    code = fail_unless(~found[0].any(), Cause.SENSOR_NOISE)
    added, inner = nan_if_failed((function.added, function.inner), code)
    return function._replace(added=added, inner=inner, code=first_failure(function.code, code))

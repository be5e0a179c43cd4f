"""A prior, dynamics and sensors, put together."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
from jaxtyping import Array, Float
from typing_extensions import TypeAliasType

from .._checks.arrays import Numbers, check_type
from .._data.frames import by_column
from .._display.reprs import PublicModule
from .._distributions.belief import AbstractBelief, in_space
from .._failures.status import Code, first_failure
from .._jax.captions import Caption
from .._jax.trees import Tree, replaced
from .._markers.markers import resolve
from .._spaces.labels import Names, StateLabels, as_names, both_names, distinct
from .._spaces.spaces import AbstractSpace, as_space, is_flat
from .correlations import as_sensor_cov
from .dynamics import AbstractDynamics, default_names
from .noisy_function import NoisyFunction
from .part import AbstractPart, noise_adapts, prepared_part
from .sensors import AbstractSensor, raw_sensor_function, with_finite_noise
from .values import Step, Value, as_matrix, optional

ONLY = "sensor"
"""The name that stands for a model's single, unnamed sensor."""

NEEDS_READINGS = "Its covariances depend on the readings, so use monte_carlo."
"""Why a verb that has no readings refuses a noise that adapts to them."""
_NO_JOINT_LAW = "A covariance alone does not say how it is tied to the process noise."

Readings = TypeAliasType("Readings", Numbers | Mapping[str, Any])
"""Shape `(T, m)`, or `(T,)` when `m` is 1, with NaN for a gap; a dict of those for named sensors."""

PerSensor: TypeAlias = Any
"""One item, or for named sensors a dict of them. A type checker cannot tell which."""


class Model(PublicModule):
    """What the world does: where the state starts, how it moves, and how it is seen.

    Args:
        prior: The belief at row 0 before its measurement, or at `t0` if a verb is given one.
        dynamics: How the state moves.
        sensor: One sensor, or a dict of them by name. With a dict, `ys`, `cross_cov` and the
            per-sensor results are dicts too.
        space: The space of the state, such as `Angles(2)`.
        cross_cov: The covariance between the noise that enters the state on the way into a row and
            the sensor's noise at that row, each after its `noise_gain`. A dict may leave sensors out.
        sensor_cov: Noise that named sensors share, as `{("a", "b"): C}`, where `C` is the covariance of
            the noise of `a` (its rows) with that of `b`, each after its `noise_gain`. Each sensor keeps
            its own gate and its own gaps.
        names: A name for each element of the state, which reports, plots, frames and `consider=` then
            use. Ready dynamics bring their own. After a quaternion, name the elements of the mean or
            those of the covariance, and the others follow.

    Examples:
        A random walk, read with noise:

        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0.5), kx.LinearSensor(1, 1))
        >>> print(kx.filter(model, [2.0, 3.0]).mean[:, 0].round(2))
        [1. 2.]
    """

    # A type checker cannot tell which kind each part is, and users read `model.dynamics.F`.
    prior: Any
    dynamics: Any
    sensor: PerSensor
    space: AbstractSpace | None
    cross_cov: Any
    sensor_cov: Any
    _names: tuple[Names, Names] | None = eqx.field(
        static=True
    )  # in the mean, and in the covariance

    def __init__(
        self,
        prior: AbstractBelief,
        dynamics: AbstractDynamics,
        sensor: AbstractSensor | Mapping[str, AbstractSensor],
        *,
        space: AbstractSpace | None = None,
        cross_cov: Value | Mapping[str, Value] | None = None,
        sensor_cov: Mapping[tuple[str, str], Value] | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        check_type(prior, AbstractBelief, "prior", "a Gaussian, an Information or a Mixture")
        check_type(dynamics, AbstractDynamics, "dynamics", "LinearDynamics, Dynamics or an SDE")
        self.prior = in_space(prior, as_space(space), "The prior")
        self.dynamics, self.space = dynamics, space
        self.sensor = dict(sensor) if isinstance(sensor, Mapping) else sensor
        if isinstance(sensor, Mapping) and not (sensor and all(isinstance(n, str) for n in sensor)):
            raise ValueError(f"A dict of sensors needs names that are strings; got {list(sensor)}.")
        for name, each in sensors_of(self).items():
            check_type(each, AbstractSensor, sensor_label(self, name), "a LinearSensor or a Sensor")
        if cross_cov is None or not has_named_sensors(self):
            self.cross_cov = optional(as_matrix, cross_cov, "cross_cov")
        else:
            given = by_sensor(self, cross_cov, "cross_cov", partial=True).items()
            self.cross_cov = {n: as_matrix(C, f"cross_cov[{n!r}]") for n, C in given} or None
        if self.cross_cov is not None:
            tied = by_sensor(self, self.cross_cov, "cross_cov", partial=True)
            refuse_adaptive_noise(self, "A sensor with cross_cov", _NO_JOINT_LAW, tied)
        self.sensor_cov = None if sensor_cov is None else as_sensor_cov(sensor_cov, self.sensor)
        self._names = _state_names(self, names)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The name of each element of the state's mean, if they have names."""
        return labels_of(self).names

    @property
    def tangent_names(self) -> tuple[str, ...] | None:
        """The same for `cov` and `std`, in which a quaternion has three elements and not four."""
        return labels_of(self).tangent_names

    @property
    def linear(self) -> bool:
        """Whether the dynamics and sensors are all linear, so that `KF` is exact."""
        sensors = all(each.linear and is_flat(each.space) for each in sensors_of(self).values())
        return self.dynamics.linear and is_flat(self.space) and sensors


def _state_names(model: Model, given: Iterable[str] | None) -> tuple[Names, Names] | None:
    names = default_names(model.dynamics) if given is None else as_names(given)
    if names is None:
        return None
    size = eqx.filter_eval_shape(lambda prior: resolve(prior).mean, model.prior).size
    if given is None and len(names) != size:
        return None
    return Caption(both_names(names, state_space(model), size))


def labels_of(model: Model) -> StateLabels:
    return StateLabels.of(state_space(model), model._names)


def without_names(model: Model) -> Model:
    return replaced(model, _names=None)


def with_more_names(model: Model, base: Model, added: Names) -> Model:
    """A model whose state is that of `base` and then a plain vector, named if `base` is."""
    if base._names is None:
        return model
    return replaced(model, _names=Caption(distinct(names + added) for names in base._names))


def require_model(model: object, name: str = "model") -> None:
    check_type(model, Model, name, "a kalmax.Model")


def state_space(model: Model) -> AbstractSpace:
    return as_space(model.space)


def has_named_sensors(model: Model) -> bool:
    return isinstance(model.sensor, dict)


def sensors_of(model: Model) -> dict[str, AbstractSensor]:
    """The sensors in the order of their names, which is JAX's order for a dict."""
    return dict(sorted(model.sensor.items())) if has_named_sensors(model) else {ONLY: model.sensor}


def has_gates(model: Model) -> bool:
    return any(sensor.gate is not None for sensor in sensors_of(model).values())


def with_gates(model: Model, change: Callable[[Any], Any]) -> Model:
    sensors = {name: replaced(s, gate=change(s.gate)) for name, s in sensors_of(model).items()}
    return replaced(model, sensor=as_given(model, sensors))


def has_adaptive_noise(model: Model) -> bool:
    return any(map(noise_adapts, sensors_of(model).values()))


def refuse_adaptive_noise(
    model: Model, user: str, reason: str, among: Iterable[str] | None = None
) -> None:
    sensors = sensors_of(model)
    for sensor in filter(noise_adapts, map(sensors.__getitem__, among or sensors)):
        kind = type(sensor.noise).__name__
        raise ValueError(f"{user} cannot take {kind} noise. {reason}")


def by_sensor(model: Model, given: Any, argument: str, partial: bool = False) -> dict[str, Any]:
    """A per-sensor argument as a dict in the order of `sensors_of`, with its names checked."""
    if not has_named_sensors(model):
        if isinstance(given, Mapping):
            raise TypeError(f"{argument} is a dict, but the model has one unnamed sensor.")
        return {ONLY: given}
    names, given = list(sensors_of(model)), by_column(given)
    if not isinstance(given, Mapping):
        raise TypeError(
            f"{argument} must be a dict or a frame with the model's sensor names {names}; "
            f"got {type(given).__name__}."
        )
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"{argument} has unknown sensor names {unknown}; the model has {names}.")
    if not partial and (absent := [name for name in names if name not in given]):
        raise ValueError(
            f"{argument} is missing the sensors {absent}. Give NaN for one that did not report."
        )
    return {name: given[name] for name in names if name in given}


def as_given(model: Model, values: dict[str, Tree]) -> Tree | dict[str, Tree]:
    """Per-sensor values, shaped like `sensor`."""
    return values if has_named_sensors(model) else values[ONLY]


def sensor_label(model: Model, name: str) -> str:
    return f"sensor {name!r}" if has_named_sensors(model) else "the sensor"


def entry_label(model: Model, argument: str, name: str) -> str:
    """How an error refers to one sensor's part of an argument."""
    return f"{argument}[{name!r}]" if has_named_sensors(model) else argument


def prepared(tree: Tree, dtype: Any, dt: Float[Array, ""] | None) -> tuple[Tree, Code]:
    """A tree without markers, with the constant work of its dynamics and sensors done and checked."""
    codes = []

    def prepare(node: Any) -> Any:
        if isinstance(node, AbstractPart):
            node, code = prepared_part(node, dtype, dt)
            codes.append(code)
        return node

    tree = jax.tree.map(prepare, tree, is_leaf=lambda node: isinstance(node, AbstractPart))
    return tree, first_failure(*codes)


def sensor_functions(model: Model, step: Step, state: Array) -> dict[str, NoisyFunction]:
    """Each sensor at a row that has no reading. Its noise must then be finite."""
    space = state_space(model)
    return {
        n: with_finite_noise(raw_sensor_function(each, sensor_label(model, n), step, state, space))
        for n, each in sensors_of(model).items()
    }

"""A prior, dynamics and sensors, put together."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import check_type
from .beliefs import AbstractBelief
from .channel import AbstractPart, Channel
from .dynamics import AbstractDynamics
from .sensors import AbstractSensor, Reading
from .spaces import AbstractSpace, as_space, tangent_size
from .status import Code, first_of
from .values import Step, as_matrix, matrix_at

Value = TypeVar("Value")
Tree = TypeVar("Tree")

ONLY = "sensor"
"""The name that stands for a model's single, unnamed sensor."""


class Model(eqx.Module):
    """What the world does: where the state starts, how it moves, and how it is seen.

    Args:
        prior: The belief at row 0 before its measurement, or at `t0` if a verb is given one.
        dynamics: How the state moves.
        sensor: One sensor, or a dict of them by name. With a dict, `ys`, `cross_cov` and the
            per-sensor results are dicts too.
        space: The space of the state, such as `Angles(2)`.
        cross_cov: The covariance between the noise that enters the state on the way into a row and
            the sensor's noise at that row, each after its `noise_gain`. A dict may leave sensors out.
    """

    prior: AbstractBelief
    dynamics: AbstractDynamics
    sensor: AbstractSensor | dict[str, AbstractSensor]
    space: AbstractSpace | None
    cross_cov: Any

    def __init__(
        self,
        prior: AbstractBelief,
        dynamics: AbstractDynamics,
        sensor: AbstractSensor | Mapping[str, AbstractSensor],
        *,
        space: AbstractSpace | None = None,
        cross_cov: Any = None,
    ) -> None:
        check_type(prior, AbstractBelief, "prior", "a Gaussian, an Information or a Mixture")
        check_type(dynamics, AbstractDynamics, "dynamics", "LinearDynamics, Dynamics or an SDE")
        self.prior = prior._fitted(as_space(space), "The prior")
        self.dynamics, self.space = dynamics, space
        self.sensor = dict(sensor) if isinstance(sensor, Mapping) else sensor
        if isinstance(sensor, Mapping) and not (sensor and all(isinstance(n, str) for n in sensor)):
            raise ValueError(f"A dict of sensors needs names that are strings; got {list(sensor)}.")
        for name, each in self._sensors.items():
            check_type(each, AbstractSensor, self._label(name), "a LinearSensor or a Sensor")
        if cross_cov is None or not self._named:
            self.cross_cov = None if cross_cov is None else as_matrix(cross_cov, "cross_cov")
        else:
            given = self._by_name(cross_cov, "cross_cov", partial=True)
            self.cross_cov = {
                n: as_matrix(C, f"cross_cov[{n!r}]") for n, C in given.items()
            } or None

    @property
    def linear(self) -> bool:
        """Whether the dynamics and sensors are all linear, so that `KF` is exact."""
        sensors = self._sensors.values()
        spaces = [self._space, *(as_space(sensor.space) for sensor in sensors)]
        parts = [self.dynamics, *sensors]
        return all(part.linear for part in parts) and all(space._is_flat() for space in spaces)

    @property
    def _space(self) -> AbstractSpace:
        return as_space(self.space)

    @property
    def _gated(self) -> bool:
        return any(sensor.gate is not None for sensor in self._sensors.values())

    @property
    def _named(self) -> bool:
        return isinstance(self.sensor, dict)

    @property
    def _sensors(self) -> dict[str, AbstractSensor]:
        """The sensors in the order of their names, which is JAX's order for a dict."""
        return (
            dict(sorted(self.sensor.items()))
            if isinstance(self.sensor, dict)
            else {ONLY: self.sensor}
        )

    def _label(self, name: str) -> str:
        return f"sensor {name!r}" if self._named else "the sensor"

    def _entry(self, argument: str, name: str) -> str:
        """How an error refers to one sensor's part of an argument."""
        return f"{argument}[{name!r}]" if self._named else argument

    def _by_name(self, given: Any, argument: str, partial: bool = False) -> dict[str, Any]:
        """A per-sensor argument as a dict in the order of `_sensors`, with its names checked."""
        if not self._named:
            if isinstance(given, Mapping):
                raise TypeError(f"{argument} is a dict, but the model has one unnamed sensor.")
            return {ONLY: given}
        names = list(self._sensors)
        if not isinstance(given, Mapping):
            raise TypeError(
                f"{argument} must be a dict with the model's sensor names {names}; got "
                f"{type(given).__name__}."
            )
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"{argument} has unknown sensor names {unknown}; the model has {names}."
            )
        if not partial and (absent := [name for name in names if name not in given]):
            raise ValueError(
                f"{argument} is missing the sensors {absent}. Give NaN for one that did not report."
            )
        return {name: given[name] for name in names if name in given}

    def _as_given(self, values: dict[str, Value]) -> Value | dict[str, Value]:
        """Per-sensor values, shaped like `sensor`."""
        return values if self._named else values[ONLY]

    def _channels(self, step: Step, state: Float[Array, " size"]) -> dict[str, Channel]:
        """Each sensor at a row that has no reading."""
        sensors = self._sensors.items()
        return {n: sensor._at(self._label(n), step, state, self._space) for n, sensor in sensors}

    def _readings(
        self, ys: dict[str, Array], step: Step, state: Float[Array, " size"], gaps: bool
    ) -> dict[str, Reading]:
        """Each of these readings, with its sensor at this row."""
        sensors = self._sensors
        return {
            name: sensors[name]._read(self._label(name), ys[name], step, state, self._space, gaps)
            for name in sorted(ys)
        }

    def _cross_cov(
        self, step: Step, state: Array, channels: Iterable[Channel]
    ) -> Float[Array, "n m"]:
        """`cross_cov` at one row, with all the sensors side by side."""
        n, blocks = tangent_size(self._space, len(state)), []
        given = self._by_name(self.cross_cov, "cross_cov", partial=True)
        for name, channel in zip(self._sensors, channels, strict=True):
            shape = n, tangent_size(channel.target, channel.size)
            label = f"The cross_cov of {self._label(name)}"
            zeros = jnp.zeros(shape, state.dtype)
            blocks.append(matrix_at(given.get(name, zeros), step, state.dtype, label, shape))
        return jnp.concatenate(blocks, axis=1)


def check_model(model: Any, name: str = "model") -> None:
    check_type(model, Model, name, "a kalmax.Model")


def prepared(tree: Tree, dtype: Any, dt: Float[Array, ""] | None) -> tuple[Tree, Code]:
    """A tree without markers, with the constant work of its dynamics and sensors done and checked."""
    codes = []

    def prepare(node: Any) -> Any:
        if isinstance(node, AbstractPart):
            node, code = node._prepared(dtype, dt)
            codes.append(code)
        return node

    tree = jax.tree.map(prepare, tree, is_leaf=lambda node: isinstance(node, AbstractPart))
    return tree, first_of(*codes)

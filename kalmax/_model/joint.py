"""Several sensors as one, with the noise that they share resolved once.

A noise that is diagonal stays so, and sensors that share none can be had apart, so that many independent
readings cost time in proportion to their number.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._failures.status import Code, first_failure
from .._jax.trees import replaced
from .._linalg import LazyCovariance
from .._spaces.spaces import tangent_size
from .correlations import with_shared_noise
from .model import Model, as_given, by_sensor, sensor_label, sensors_of, state_space
from .noisy_function import NoisyFunction, stacked
from .part import has_gaussian_noise
from .sensors import Reading
from .values import Step, Value, matrix_at


class JointReading(NamedTuple):
    """Readings by their sensors' names, as one long vector."""

    readings: dict[str, Reading]
    function: NoisyFunction  # A noise that adapts is left out of it: see `scales`.
    cross_cov: Float[Array, "n m"] | None  # with the process noise that entered this row

    @staticmethod
    def of(
        model: Model,
        readings: dict[str, Reading],
        step: Step,
        x: Float[Array, " size"],
        moved: Bool[Array, ""] | bool,
    ) -> "JointReading":
        functions = {}
        for name, reading in readings.items():
            functions[name] = reading.function
            if reading.adapts:
                nothing = LazyCovariance.of(jnp.zeros(reading.function.tangent_size, x.dtype))
                functions[name] = reading.function._replace(added=nothing)
        present = _present(readings)
        function, C = joint_sensor(model, functions, step, x, present)
        if C is not None:
            read = True if present is None else present[None, :]
            C = jnp.where(moved & (read | ~jnp.isnan(C)), C, 0)
        return JointReading(readings, function, C)

    @property
    def mask(self) -> Bool[Array, " m"]:
        return jnp.concatenate([reading.mask for reading in self.readings.values()])

    @property
    def present(self) -> Bool[Array, " m"] | None:
        """The mask, or None where no gap is possible."""
        return _present(self.readings)

    @property
    def code(self) -> Code:
        """A bad reading, or a noise that is no covariance."""
        codes = [reading.code for reading in self.readings.values()]
        return first_failure(*codes, self.function.code if len(codes) > 1 else 0)

    def spans(self) -> Iterator[tuple[str, Reading, slice]]:
        """Each reading, and where it lies in the vector."""
        start = 0
        for name, reading in self.readings.items():
            end = start + reading.function.tangent_size
            yield name, reading, slice(start, end)
            start = end

    def residual(self, predicted: Float[Array, " size"]) -> Float[Array, " m"]:
        """The readings less a value of `function`, and zero where they are missing."""
        readings = self.readings.values()
        ends = np.cumsum([len(reading.y) for reading in readings])
        return jnp.concatenate(
            list(map(Reading.residual, readings, jnp.split(predicted, ends[:-1])))
        )

    def scales(self) -> LazyCovariance | None:
        """The scale of the noises that `function` leaves out."""
        total = None
        for _, reading, span in self.spans():
            if reading.adapts:
                total = reading.law.scale().padded(span, self.function.tangent_size) + total
        return total


def _present(readings: dict[str, Reading]) -> Bool[Array, " m"] | None:
    masks = [reading.present for reading in readings.values() if reading.present is not None]
    return jnp.concatenate(masks) if masks else None


def joint_sensor(
    model: Model,
    functions: dict[str, NoisyFunction],
    step: Step,
    x: Float[Array, " size"],
    present: Bool[Array, " m"] | None = None,
) -> tuple[NoisyFunction, Float[Array, "n m"] | None]:
    """Some of a model's sensors as one function; and their `cross_cov`, if the model has any."""
    joint = stacked(list(functions.values()), x.dtype)
    if model.sensor_cov is not None and len(functions) > 1:
        joint = with_shared_noise(joint, functions, model.sensor_cov, step, present)
    if model.cross_cov is None:
        return joint, None
    given = _with_process(model)
    n = tangent_size(state_space(model), len(x))
    blocks = []
    for name, function in functions.items():
        shape = n, function.tangent_size
        label = f"The cross_cov of {sensor_label(model, name)}"
        blocks.append(
            matrix_at(given.get(name, jnp.zeros(shape, x.dtype)), step, x.dtype, label, shape)
        )
    return joint, jnp.concatenate(blocks, axis=1)


def _with_process(model: Model) -> dict[str, Value]:
    given = model.cross_cov
    return {} if given is None else by_sensor(model, given, "cross_cov", partial=True)


def correlations_of(model: Model) -> dict[tuple[str | None, str], Value]:
    """The covariance of each pair of noises that has one, by their sensors. None is the process."""
    pairs: dict[tuple[str | None, str], Value] = {
        (None, name): C for name, C in _with_process(model).items()
    }
    pairs.update(model.sensor_cov or {})
    return pairs


def with_correlations(
    model: Model,
    change: Callable[[str | None, Value, str], Value | None],
    source: Model | None = None,
) -> Model:
    """The model with `change(a, C, b)` for each of those, or without it where that is None.

    They are those of `source`, if that is given.
    """
    with_process = {}
    between = {}
    for (a, b), C in correlations_of(model if source is None else source).items():
        C = change(a, C, b)
        if C is not None and a is None:
            with_process[b] = C
        elif C is not None:
            between[a, b] = C
    cross_cov = as_given(model, with_process) if with_process else None
    return replaced(model, cross_cov=cross_cov, sensor_cov=between or None)


def is_tied_to_process(model: Model) -> bool:
    return model.cross_cov is not None


def untied_from_process(model: Model) -> Model:
    """The model for a row that no process noise has entered."""
    return replaced(model, cross_cov=None)


def tied_sensors(model: Model) -> list[str]:
    """Those whose noises are taken together. If one is tied to the process, every Gaussian one is."""
    named = {name for pair in correlations_of(model) for name in pair}
    return [
        name
        for name, sensor in sensors_of(model).items()
        if name in named or (None in named and has_gaussian_noise(sensor))
    ]


def independent_groups(model: Model) -> list[list[str]]:
    """The sensors, in groups that share no noise with each other."""
    tied = tied_sensors(model)
    alone = [[name] for name in sensors_of(model) if name not in tied]
    return [tied, *alone] if tied else alone


def are_independent(model: Model) -> bool:
    """Whether each sensor's noise is tied to no other noise."""
    return model.cross_cov is None and model.sensor_cov is None

"""A model with its noises scaled element by element: `Q = D Q D` and `R = D R D`.

Each part keeps its class, so the scaled model works wherever the first one did.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks.arrays import as_numbers
from .._display.reprs import PublicModule
from .._distributions.belief import AbstractBelief
from .._distributions.gaussian import Gaussian
from .._distributions.mixture import Mixture
from .._jax.host import namespace, on_device, on_host
from .._jax.trees import replaced
from .._model.dynamics import AbstractDynamics, Dynamics
from .._model.joint import with_correlations
from .._model.laws.gaussian import scale_of, with_scale
from .._model.model import Model, as_given, sensor_label, sensors_of, state_space
from .._model.noisy_function import output_of
from .._model.part import AbstractPart
from .._model.superposition import StackedDynamics, SummedSensor
from .._model.values import Step, is_per_row
from .._spaces.spaces import AbstractSpace, Euclidean, as_space, shifted, tangent_size

Scales = Float[np.ndarray, " n"]
"""The diagonal of `D`."""


def scaled_model(model: Model, process: Scales, sensors: dict[str, Scales]) -> Model:
    """A model without markers, with the deviations of its noises multiplied by these."""
    size = eqx.filter_eval_shape(lambda: model.prior.mean).size
    dynamics = _scaled_dynamics(model.dynamics, process, state_space(model), size)
    scaled = {
        name: _scaled_sensor(sensor, sensors[name], sensor_label(model, name))
        for name, sensor in sensors_of(model).items()
    }
    model = replaced(model, dynamics=dynamics, sensor=as_given(model, scaled))
    scales = {None: process, **sensors}
    return with_correlations(model, lambda a, C, b: _scaled(C, scales[a], scales[b]))


def noisy_parts(
    dynamics: Any, x: Array, space: AbstractSpace
) -> Iterator[tuple[AbstractDynamics, Array, AbstractSpace]]:
    """The dynamics that hold the noises, each with the stretch of the state that it moves."""
    if not (inner := _inner_parts(dynamics, space, len(x))):
        yield dynamics, x, space
    for part, own, size in inner:
        yield from noisy_parts(part, x[:size], own)
        x = x[size:]


def _inner_parts(dynamics: Any, space: AbstractSpace, size: int) -> list[tuple[Any, Any, int]]:
    """The dynamics that these wrap, if any, with the space and the size of each one's state."""
    if isinstance(dynamics, StackedDynamics):
        pairs = zip(dynamics.parts, dynamics.sizes, strict=True)
        return [(part, Euclidean(), own) for part, own in pairs]
    if hasattr(dynamics, "shaping"):
        base = dynamics.base, dynamics.base_space, dynamics.size
        return [base, (dynamics.shaping, Euclidean(), size - dynamics.size)]
    return [(dynamics.base, space, size)] if hasattr(dynamics, "base") else []


def _scaled_dynamics(dynamics: Any, D: Scales, space: AbstractSpace, size: int) -> AbstractDynamics:
    parts = []
    for part, own, count in _inner_parts(dynamics, space, size):
        first, D = np.split(D, [tangent_size(own, count)])
        parts.append(_scaled_dynamics(part, first, own, count))
    if isinstance(dynamics, StackedDynamics):
        return replaced(dynamics, parts=tuple(parts))
    if parts:
        return replaced(dynamics, **dict(zip(("base", "shaping"), parts, strict=False)))
    # An ARIMA model makes its own gain, for one shock that reaches its first element.
    return _scaled_part(dynamics, D[:1] if hasattr(dynamics, "ar") else D, space, "the dynamics")


def _scaled_sensor(sensor: Any, D: Scales, name: str) -> Any:
    if isinstance(sensor, SummedSensor):
        sensor = replaced(sensor, parts=tuple(_scaled_sensor(p, D, name) for p in sensor.parts))
    if not hasattr(sensor, "base"):
        return _scaled_part(sensor, D, as_space(sensor.space), name)
    base = _scaled_sensor(replaced(sensor.base, noise=sensor.noise), D, name)
    return replaced(sensor, base=replaced(base, noise=None), noise=base.noise)


def _scaled_part(part: AbstractPart, D: Scales, space: AbstractSpace, name: str) -> Any:
    noise, additive = part.noise, getattr(part, "additive", True)
    is_law = isinstance(noise, AbstractBelief)
    if additive and part.noise_gain is None:
        scaled = _scaled_law(noise, D) if is_law else with_scale(noise, _scaled(scale_of(noise), D))
        return replaced(part, noise=scaled)
    if is_law and np.any(np.abs(noise.mean) > 1e-6 * np.asarray(noise.std)):
        raise ValueError(
            f"The noise of {name} has a mean, which would be scaled too, since it enters through "
            "noise_gain or a function. Give the noise a mean of zero, and add that as an offset."
        )
    if additive:
        return replaced(part, noise_gain=_scaled(part.noise_gain, D, np.ones(1, D.dtype)))
    field = "f" if isinstance(part, Dynamics) else "h"
    return replaced(part, **{field: _ScaledNoise(getattr(part, field), jax.device_put(D), space)})


def _scaled_law(law: Any, D: Scales) -> AbstractBelief:
    """The distribution, stretched about its mean."""
    mean = np.asarray(law.mean)
    if isinstance(law, Mixture):
        means = mean + D.astype(mean.dtype) * (np.asarray(law.means) - mean)
        return Mixture(law.weights, means, _product(on_host(law.covs), D, D, 1))
    return Gaussian(mean, _product(on_host(law.cov), D, D))


def _scaled(value: Any, left: Scales, right: Scales | None = None) -> Any:
    """A value of any kind, with its rows and columns scaled. Without `right`, it is a covariance."""
    if callable(value):
        return _ScaledValue(value, *jax.device_put((left, right)))
    if is_per_row(value):
        return replaced(value, values=on_device(_product(on_host(value.values), left, right, 1)))
    return on_device(_product(np.asarray(value), left, right))


def _product(value: Any, left: Any, right: Any, batch: int = 0) -> Any:
    """Element by element, so that an infinite variance or an unread NaN stays where it is."""
    rank, dtype = value.ndim - batch, value.dtype if value.dtype.kind == "f" else left.dtype
    if rank == 2:
        factors = left[:, None] * (left if right is None else right)
    elif len(left) == 1 or right is not None:
        factors = left[0] * (left if right is None else right)[0]
    else:
        value, factors = value if rank else value[..., None], left**2
    return namespace(value, left).asarray(value * factors, dtype)


class _ScaledValue(PublicModule):
    """`_scaled` for a function of the step, or an SDE's gain."""

    function: Callable[..., Any]
    left: Float[Array, " n"]
    right: Float[Array, " m"] | None

    def __call__(self, *arguments: Any) -> Array:
        value = jnp.asarray(as_numbers(self.function(*arguments), "A noise or its gain"))
        return _product(value, self.left, self.right)


class _ScaledNoise(PublicModule):
    """A function of `(x, w, step)`, with what `w` does to each element of its result scaled."""

    function: Callable[..., Any]
    scales: Float[Array, " n"]
    space: AbstractSpace

    def __call__(self, x: Array, w: Array, step: Step) -> Array:
        quiet, noisy = (
            output_of(self.function(x, each, step), x.dtype, "a function with noise")
            for each in (jnp.zeros_like(w), w)
        )
        change = self.scales.astype(x.dtype) * self.space.subtract(noisy, quiet)
        return shifted(self.space, quiet, change)

"""How a reading depends on the state."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .arrays import check_type
from .causes import Cause
from .channel import AbstractPart, Channel, Site
from .gates import AbstractGate, as_fraction
from .noise import Noise
from .shields import HARMLESS
from .spaces import AbstractSpace, as_space, tangent_size
from .status import Code, first_of, poisoned, unless
from .values import Step, as_function, as_matrix, as_noise, as_vector, optional


class AbstractSensor(AbstractPart):
    space: AbstractSpace | None
    gate: AbstractGate | None
    underweight: float | None = eqx.field(static=True)

    _bad_noise: ClassVar[Cause] = Cause.SENSOR_NOISE
    _as_noise: ClassVar[Any] = staticmethod(Noise.of_reading)

    def _present(self, y: Float[Array, " size"]) -> Bool[Array, " m"]:
        return present_in(as_space(self.space), y)

    def _at(self, name: str, step: Step, state: Array, space: AbstractSpace) -> Channel:
        """The sensor at a row that has no reading. Its noise must then be finite."""
        return _finite(self._sent(name, step, state, space))

    def _sent(self, name: str, step: Step, state: Array, space: AbstractSpace) -> Channel:
        """The same for a caller that heeds `drowned_in`."""
        return self._channel(Site(name, step, state, space, as_space(self.space)))

    def _read(
        self, name: str, y: Array, step: Step, state: Array, space: AbstractSpace, gaps: bool
    ) -> "Reading":
        """The sensor at a row, together with its reading."""
        target = as_space(self.space)
        target._check_size(len(y), f"Each row of ys for {name}")
        site = Site(name, step, state, space, target, len(y))
        usable = ~jnp.any(jnp.isinf(y)) if gaps else jnp.all(jnp.isfinite(y))
        code = unless(usable & ~jnp.asarray(target._strays(y)), Cause.READING)
        if not gaps:
            channel = _finite(self._channel(site))
            return Reading(self, channel, y, None, first_of(code, channel.code))
        channel = self._with_gaps(site, present := self._present(y))
        drowned, own = drowned_in(channel)
        if drowned is not None:
            present &= ~drowned
            y = jnp.where(drowned, jnp.nan, y) if target._is_flat() else y
            if not isinstance(self.noise, Noise):  # These gaps too may hide NaN in other values.
                channel = self._with_gaps(site, present)
        return Reading(self, channel, y, present, first_of(code, channel.code, own))

    def _with_gaps(self, site: Site, present: Bool[Array, " m"]) -> Channel:
        site = site._replace(present=present)
        u = jax.tree.map(lambda u: site.blanked(u, False, HARMLESS), site.step.u)
        return self._channel(site._replace(step=site.step._replace(u=u)))


def drowned_in(channel: Channel) -> tuple[Bool[Array, " m"] | None, Code]:
    """The elements that an infinite variance makes missing, and a failure if it does more."""
    if channel.noise is None or channel.noise.infinite is None:
        return None, 0
    if channel.inner is not None:
        return None, unless(~channel.noise.infinite.any(), Cause.SENSOR_NOISE)
    drowned, simple = channel.noise.drowned()
    return drowned, unless(simple, Cause.SENSOR_NOISE)


def _finite(channel: Channel) -> Channel:
    if channel.noise is None or channel.noise.infinite is None:
        return channel
    code = unless(~channel.noise.infinite.any(), Cause.SENSOR_NOISE)
    added, inner = poisoned((channel.added, channel.inner), code)
    return channel._replace(added=added, inner=inner, code=first_of(channel.code, code))


def present_in(space: AbstractSpace, y: Float[Array, " size"]) -> Bool[Array, " m"]:
    """The tangent elements that a reading fixes. One NaN in a quaternion takes out all three."""
    y = jax.lax.stop_gradient(y)
    return ~jnp.isnan(y if space._is_flat() else space.subtract(y, y))


class Reading(NamedTuple):
    """One sensor's reading at one row."""

    sensor: AbstractSensor
    channel: Channel
    y: Float[Array, " size"]
    present: Bool[Array, " m"] | None  # None where no gap is possible
    code: Code

    @property
    def mask(self) -> Bool[Array, " m"]:
        if self.present is None:
            return jnp.ones(tangent_size(self.channel.target, len(self.y)), bool)
        return self.present

    def residual(self, predicted: Float[Array, " size"]) -> Float[Array, " m"]:
        """The reading less a prediction of it, and zero where it is missing."""
        space = self.channel.target
        if self.present is None:
            return space.subtract(self.y, predicted)
        y = self.y
        if not space._is_flat():
            y = jnp.where(jnp.isnan(y), jax.lax.stop_gradient(predicted), y)
        return jnp.where(self.present, space.subtract(y, predicted), 0)


def _options(space: Any, gate: Any, underweight: Any) -> tuple[Any, Any, Any]:
    as_space(space)
    check_type(gate, AbstractGate | None, "gate", "a ChiSquareGate, a SigmaGate or None")
    return space, gate, optional(as_fraction, underweight, "underweight")


class LinearSensor(AbstractSensor):
    """`y = H x + control u + offset + noise_gain v`.

    Each value is a constant, a function of the `Step`, a `PerRow`, or a `learn` marker.

    Args:
        H: The measurement matrix.
        noise: The covariance of `v`: a matrix, its diagonal or one variance; or a `Mixture`. An
            infinite variance makes its element a missing reading.
        control: The matrix that applies each row of `inputs`.
        offset: A known vector.
        noise_gain: The matrix through which `v` enters; by default the identity.
        space: The space of the readings, such as `Angles(1)`.
        gate: A `ChiSquareGate` or `SigmaGate` that rejects implausible readings.
        underweight: A fraction `p`. While `(1 - p) |H P H'| > p |R|` in the Frobenius norm, the gate
            and the update use `S = H P H' / p + R`, so a precise reading cannot collapse a wide
            belief in one step.
    """

    H: Any
    control: Any
    offset: Any

    linear: ClassVar[bool] = True

    def __init__(
        self,
        H: Any,
        noise: Any,
        *,
        control: Any = None,
        offset: Any = None,
        noise_gain: Any = None,
        space: AbstractSpace | None = None,
        gate: AbstractGate | None = None,
        underweight: float | None = None,
    ) -> None:
        self.H = as_matrix(H, "H")
        self.noise = as_noise(noise, "The noise of LinearSensor", infinite=True)
        self.control = optional(as_matrix, control, "control")
        self.offset = optional(as_vector, offset, "offset")
        self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")
        self.space, self.gate, self.underweight = _options(space, gate, underweight)

    def _channel(self, site: Site) -> Channel:
        return self._linear_channel(site, "H", self.H, self.control, self.offset)


class Sensor(AbstractSensor):
    """`y = h(x, step) + noise_gain v`. The other arguments are those of `LinearSensor`.

    Args:
        h: Any callable pytree, such as a function or a network.
        additive: If False, `y = h(x, v, step)`, and `noise` must be a vector or a matrix.
    """

    h: Callable[..., Array]
    additive: bool = eqx.field(static=True)

    def __init__(
        self,
        h: Callable[..., Any],
        noise: Any,
        *,
        noise_gain: Any = None,
        additive: bool = True,
        space: AbstractSpace | None = None,
        gate: AbstractGate | None = None,
        underweight: float | None = None,
    ) -> None:
        self.h = as_function(h, "h", "x, step" if additive else "x, v, step")
        self.noise = as_noise(noise, "The noise of Sensor", infinite=True)
        self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")
        self.additive = bool(additive)
        self.space, self.gate, self.underweight = _options(space, gate, underweight)

    def _channel(self, site: Site) -> Channel:
        return self._function_channel(site, "h", self.h, self.additive)

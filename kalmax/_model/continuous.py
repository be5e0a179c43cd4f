"""Dynamics in continuous time."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import Spread, exact_step, in_any_member, matmul, round_off, sandwich, slope_at_zero
from .beliefs import AbstractBelief, draw
from .channel import Affine, Channel, Linearise, Site, known_shift
from .dynamics import AbstractDynamics, dynamics_site
from .flow import Flow
from .integrator import Integrator
from .markers import resolve
from .noise import Noise
from .spaces import AbstractSpace, Euclidean, shifted, tangent_size
from .status import Code
from .trees import chosen_by, replaced
from .values import Step, as_function, as_matrix, as_noise, as_vector, optional


def _as_density(noise: Any, owner: str) -> Any:
    if isinstance(noise, AbstractBelief):
        raise TypeError(f"The noise of {owner} is a spectral density; got {type(noise).__name__}.")
    return as_noise(noise, f"The noise of {owner}")


def tangent_at_mean(channel: Channel, mean: Array, spread: Spread) -> Affine:
    """The first-order rule, for a channel with additive noise."""
    value = channel.noiseless(mean)

    def deviation(delta: Array) -> Array:
        return channel.target.subtract(
            channel.noiseless(shifted(channel.source, mean, delta)), value
        )

    assert channel.added is not None
    return Affine(value, slope_at_zero(deviation, spread.size, mean.dtype), channel.added)


class AbstractContinuous(AbstractDynamics):
    """`_channel` gives the drift, with the spectral density as its noise."""

    _integrator: Integrator

    continuous: ClassVar[bool] = True

    def _precision(self, dtype: Any) -> float:
        return max(1.0, 0.01 * self._integrator.tolerances(dtype)[0] / float(jnp.finfo(dtype).eps))

    def _flow(self, space: AbstractSpace) -> Flow:
        def channel(step: Step, x: Array) -> Channel:
            return self._channel(dynamics_site(step, x, space))

        return Flow(channel, self._integrator, space, not self.linear and callable(self.noise_gain))

    def _transition(
        self, linearise: Linearise, mean: Array, spread: Spread, step: Step, space: AbstractSpace
    ) -> tuple[Affine, Code]:
        return self._flow(space).transition(linearise, mean, spread, step)

    def _draw(
        self, key: PRNGKeyArray, x: Array, step: Step, space: AbstractSpace
    ) -> tuple[Array, Code]:
        return self._flow(space).draw(tangent_at_mean, key, x, step, tangent_size(space, len(x)))


class SDE(AbstractContinuous):
    """The Ito equation `dx = drift(x, step) dt + noise_gain dW`, integrated by diffrax.

    Inside `drift` and the other functions, `step.t` is the solver's current time, and `step.dt` the
    length of the whole row. Inputs are held over each interval.

    Args:
        drift: Any callable pytree. It gives the rate of each element of the mean.
        noise: The spectral density of `W`: a matrix, its diagonal or one value.
        noise_gain: A matrix, or a function `g(x, step)`; by default the identity.
        solver: An adaptive diffrax solver; by default `Tsit5()`. `Kvaerno5()` suits a stiff drift.
        rtol: By default 1e-8, or 1e-5 in float32.
        atol: By default 1e-10, or 1e-7 in float32.
        max_steps: The most steps over one interval. Needing more is a failure.
        adjoint: By default reverse mode. `diffrax.ForwardMode()` gives forward mode instead.
    """

    drift: Callable[..., Array]

    def __init__(
        self,
        drift: Callable[..., Any],
        noise: Any,
        *,
        noise_gain: Any = None,
        solver: Any = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int = 4096,
        adjoint: Any = None,
    ) -> None:
        self.drift, self.noise = as_function(drift, "drift", "x, step"), _as_density(noise, "SDE")
        if callable(resolve(noise_gain)):
            self.noise_gain = as_function(noise_gain, "noise_gain", "x, step")
        else:
            self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")
        self._integrator = Integrator(solver, rtol, atol, max_steps, adjoint)

    def _channel(self, site: Site) -> Channel:
        gain = (
            self.noise_gain(site.state, site.step) if callable(self.noise_gain) else self.noise_gain
        )
        return replaced(self, noise_gain=gain)._function_channel(site, "drift", self.drift, True)


class LinearSDE(AbstractContinuous):
    """`dx = (A x + control u + offset) dt + noise_gain dW`, discretised exactly for any gap.

    Inputs are held over each interval. If any value is a function of the step, the equation is
    integrated instead, with `step.t` as the solver's time.

    Args:
        A: The system matrix.
        noise: The spectral density of `W`. The other arguments are those of `LinearDynamics`.
    """

    A: Any
    control: Any
    offset: Any
    _usual: Any  # a step, how far it serves, and its exact solution, worked out ahead of the loop

    linear: ClassVar[bool] = True

    def __init__(
        self, A: Any, noise: Any, *, control: Any = None, offset: Any = None, noise_gain: Any = None
    ) -> None:
        self.A, self.noise = as_matrix(A, "A"), _as_density(noise, "LinearSDE")
        self.control = optional(as_matrix, control, "control")
        self.offset = optional(as_vector, offset, "offset")
        self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")
        self._integrator, self._usual = Integrator(), None

    @property
    def _varies(self) -> bool:
        return any(map(callable, (self.A, self.noise, self.noise_gain, self.control, self.offset)))

    def _channel(self, site: Site) -> Channel:
        if not site.source._is_flat():
            raise ValueError("LinearSDE needs a state of vectors and angles. Use SDE.")
        return self._linear_channel(site, "A", self.A, self.control, self.offset)

    def _precision(self, dtype: Any) -> float:
        return super()._precision(dtype) if self._varies else 1.0

    def _matrices(self, site: Site) -> tuple[Array, Array, Code]:
        channel = replaced(self, control=None, offset=None)._channel(site)
        assert channel.slope is not None and channel.added is not None
        return channel.slope, channel.added.cov(), channel.code

    def _prepared(self, dtype: Any, dt: Float[Array, ""] | None) -> tuple[Self, Code]:
        ready, code = super()._prepared(dtype, dt)
        gain = self.noise_gain
        constant = (
            eqx.is_array(self.A)
            and isinstance(ready.noise, Noise)
            and (gain is None or eqx.is_array(gain))
        )
        if dt is None or not constant or self._varies:
            return ready, code
        state = jnp.zeros(self.A.shape[-1] if self.A.ndim else 1, dtype)
        A, W, _ = ready._matrices(dynamics_site(Step(), state, Euclidean()))
        slack, dt = _slack(dt), lax.stop_gradient(dt)
        return replaced(ready, _usual=(dt, slack, exact_step(A, W, dt))), code

    def _solution(self, A: Array, W: Array, step: Step) -> tuple[Array, Array, Array]:
        """Evenly spaced rows share one exponential; a first-order term covers their stamps' rounding."""
        if self._usual is None:
            return exact_step(A, W, step.dt)
        dt, slack, (F, Q, G) = self._usual
        gap = step.dt - dt
        near = F + gap * matmul(A, F), Q + gap * sandwich(F, W), G + gap * F
        far = jnp.abs(gap) > slack

        def anew() -> tuple[Array, Array, Array]:
            return chosen_by(far, exact_step(A, W, step.dt), near)

        return lax.cond(in_any_member(far), anew, lambda: near)

    def _transition(
        self, linearise: Linearise, mean: Array, spread: Spread, step: Step, space: AbstractSpace
    ) -> tuple[Affine, Code]:
        if self._varies:
            return super()._transition(tangent_at_mean, mean, spread, step, space)
        site = dynamics_site(step, mean, space)
        A, W, code = self._matrices(site)
        (F, Q, G), shift = (
            self._solution(A, W, step),
            known_shift(site, self.control, self.offset, len(A)),
        )
        value = matmul(F, mean) if shift is None else matmul(F, mean) + matmul(G, shift)
        return Affine(value, F, Spread.of(Q)), code

    def _draw(
        self, key: PRNGKeyArray, x: Array, step: Step, space: AbstractSpace
    ) -> tuple[Array, Code]:
        move, code = self._transition(tangent_at_mean, x, Spread.of(jnp.zeros_like(x)), step, space)
        return space.add(move.value, draw(key, move.noise)), code


@jax.custom_jvp
def _slack(dt: Float[Array, ""]) -> Float[Array, ""]:
    """How far from `dt` a step may be, and still share its exponential."""
    return 0.1 * round_off(dt) ** 0.5 * dt


@_slack.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Under a derivative in the times no step shares it: that is right only to the first order."""
    return jnp.full_like(primals[0], -1), jnp.zeros_like(primals[0])

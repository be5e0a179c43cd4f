"""How the state moves from one row to the next."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from .._linalg import Spread
from .causes import Cause
from .channel import AbstractPart, Affine, Channel, Linearise, Site
from .spaces import AbstractSpace
from .status import Code
from .values import Step, as_function, as_matrix, as_noise, as_vector, optional


class AbstractDynamics(AbstractPart):
    """Methods move a belief only through `_transition`, and a point only through `_draw`."""

    continuous: ClassVar[bool] = False
    """Whether the dynamics run in continuous time, and so need `times`."""
    _one_channel: ClassVar[bool] = False
    """Whether one `_channel` is the exact transition of every point."""
    _bad_noise: ClassVar[Cause] = Cause.PROCESS_NOISE

    def _transition(
        self,
        linearise: Linearise,
        mean: Float[Array, " size"],
        spread: Spread,
        step: Step,
        space: AbstractSpace,
    ) -> tuple[Affine, Code]:
        """The move into this row, as the rule sees it about a mean and a covariance."""
        channel = self._channel(dynamics_site(step, mean, space))
        return linearise(channel, mean, spread), channel.code

    def _precision(self, dtype: Any) -> float:
        """The roughness of a transition's result, as a multiple of round-off."""
        return 1.0

    def _draw(
        self, key: PRNGKeyArray, x: Float[Array, " size"], step: Step, space: AbstractSpace
    ) -> tuple[Float[Array, " size"], Code]:
        """A draw of the state at this row, given the state at the row before."""
        channel = self._channel(dynamics_site(step, x, space))
        return channel.draw(key, x), channel.code


def dynamics_site(step: Step, state: Float[Array, " size"], space: AbstractSpace) -> Site:
    return Site("the dynamics", step, state, space, space, len(state))


class LinearDynamics(AbstractDynamics):
    """`x' = F x + control u + offset + noise_gain w`, once a row, whatever `dt` is.

    Each value is a constant, a function of the `Step`, a `PerRow`, or a `learn` marker.

    Args:
        F: The transition matrix.
        noise: The covariance of `w`: a matrix, its diagonal or one variance; or a `Mixture`.
        control: The matrix that applies each row of `inputs`.
        offset: A known vector.
        noise_gain: The matrix through which `w` enters; by default the identity.
    """

    F: Any
    control: Any
    offset: Any

    linear: ClassVar[bool] = True
    _one_channel: ClassVar[bool] = True

    def __init__(
        self, F: Any, noise: Any, *, control: Any = None, offset: Any = None, noise_gain: Any = None
    ) -> None:
        self.F = as_matrix(F, "F")
        self.noise = as_noise(noise, "The noise of LinearDynamics")
        self.control = optional(as_matrix, control, "control")
        self.offset = optional(as_vector, offset, "offset")
        self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")

    def _channel(self, site: Site) -> Channel:
        return self._linear_channel(site, "F", self.F, self.control, self.offset)


class Dynamics(AbstractDynamics):
    """`x' = f(x, step) + noise_gain w`, once a row, whatever `dt` is.

    Args:
        f: Any callable pytree, such as a function or a network.
        noise: The covariance of `w`, in any of the ways that `LinearDynamics` takes it.
        noise_gain: The matrix through which `w` enters; by default the identity.
        additive: If False, `x' = f(x, w, step)`, and `noise` must be a vector or a matrix.
    """

    f: Callable[..., Array]
    additive: bool = eqx.field(static=True)

    _one_channel: ClassVar[bool] = True

    def __init__(
        self, f: Callable[..., Any], noise: Any, *, noise_gain: Any = None, additive: bool = True
    ) -> None:
        self.f = as_function(f, "f", "x, step" if additive else "x, w, step")
        self.noise = as_noise(noise, "The noise of Dynamics")
        self.noise_gain = optional(as_matrix, noise_gain, "noise_gain")
        self.additive = bool(additive)

    def _channel(self, site: Site) -> Channel:
        return self._function_channel(site, "f", self.f, self.additive)

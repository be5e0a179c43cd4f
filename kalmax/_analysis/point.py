"""Dynamics and sensors as matrices at one state."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._drivers.online import as_step, settled_step
from .._linalg import Spread
from .._methods.nominal import all_sensors, moved_from, seen_from
from .._model.arrays import as_floats, check_finite, check_type
from .._model.channel import AbstractPart
from .._model.compiled import compiled
from .._model.continuous import AbstractContinuous, tangent_at_mean
from .._model.dynamics import AbstractDynamics
from .._model.markers import resolve
from .._model.model import Model
from .._model.spaces import AbstractSpace, Euclidean, as_space
from .._model.status import AbstractResult, Code, Status, checked, first_of, poisoned
from .._model.trees import replaced
from .._model.values import Step, per_row_values
from .equations import System


class Transition(AbstractResult):
    """One step of the dynamics from a known state.

    Attributes:
        state: Where it ends without noise.
        matrix: The derivative of that in the start.
        noise_cov: The covariance of the noise that enters on the way, to first order.
    """

    state: Float[Array, " size"]
    matrix: Float[Array, "n n"]
    noise_cov: Float[Array, "n n"]


def transition_matrix(
    dynamics: AbstractDynamics,
    state: Any,
    *,
    step: Step,
    space: AbstractSpace | None = None,
    throw: bool = True,
) -> Transition:
    """The state transition matrix of any dynamics from `state`, over the `step.dt` that ends at `step.t`."""
    check_type(dynamics, AbstractDynamics, "dynamics", "dynamics, such as an SDE")
    refuse_per_row(dynamics, "transition_matrix")
    x = as_floats(state, "state").reshape(-1)
    check_finite(x, "state")
    result = _transition(dynamics, x, as_step(step), as_space(space))
    return checked(result, result.status, throw)


@compiled
def _transition(dynamics: Any, x: Array, step: Step, space: AbstractSpace) -> Transition:
    *parts, code = moved_from(resolve(dynamics), x, settled_step(step, x.dtype), space)
    return Transition(Status._of(code), *poisoned(parts, code))


def refuse_per_row(tree: Any, verb: str) -> None:
    if per_row_values(tree):
        raise ValueError(f"{verb} has no rows, so it cannot use a PerRow.")


def is_continuous(dynamics: AbstractDynamics, dt: Any) -> bool:
    """Whether to analyse the differential equation itself, and not steps of it."""
    if dt is None and dynamics.continuous and not isinstance(dynamics, AbstractContinuous):
        raise ValueError("These dynamics can be analysed only in steps; give dt=.")
    return dt is None and dynamics.continuous


def dynamics_at(
    dynamics: Any, x: Array, step: Step, space: AbstractSpace, continuous: bool
) -> tuple[Array, Array, Array, Code]:
    """The drift, its Jacobian and the density; or the next state, its Jacobian and the noise."""
    if not continuous:
        return moved_from(dynamics, x, step, space)
    flow = dynamics._flow(space)
    channel, rate = flow.channel(step, x), flow.error_rate(step, x)[0]
    rates = channel._replace(function=lambda x, _: rate(x), target=Euclidean())
    value, A, W = tangent_at_mean(rates, x, Spread.of(channel.added.variances()))
    return value, A, W.cov(), channel.code


def system_at(model: Model, x: Array, step: Step, continuous: bool) -> tuple[System, Code]:
    _, F, Q, code = dynamics_at(model.dynamics, x, step, model._space, continuous)
    channel, C = all_sensors(model, x, step)
    _, H, R = seen_from(channel, x)
    return System(F, Q, H, R.cov(), jnp.zeros_like(H.T) if C is None else C), first_of(
        code, channel.code
    )


def without_inputs(tree: Any, offsets: bool = False) -> Any:
    """Linear parts without their `control`, and perhaps `offset`, which no covariance depends on."""
    dropped = {"control": None, "offset": None} if offsets else {"control": None}

    def is_linear(node: Any) -> bool:
        return isinstance(node, AbstractPart) and hasattr(node, "control")

    return jax.tree.map(
        lambda node: replaced(node, **dropped) if is_linear(node) else node, tree, is_leaf=is_linear
    )

"""Dynamics and sensors as matrices at one state."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.arrays import Numbers, as_floats, check_finite, check_type
from .._engine.compiled import compiled
from .._failures.status import (
    AbstractResult,
    Code,
    first_failure,
    nan_if_failed,
    raise_if_failed,
    status_of,
)
from .._inference.online import as_step, settled_step
from .._jax.trees import replaced
from .._kalman.nominal import all_sensors, moved_from, seen_from
from .._linalg import LazyCovariance
from .._markers.markers import resolve
from .._model.dynamics import AbstractDynamics
from .._model.model import Model, state_space
from .._model.part import AbstractPart
from .._model.values import Step, per_row_values
from .._sde.equations import AbstractContinuous, flow_of, tangent_at_mean
from .._spaces.spaces import AbstractSpace, Euclidean, as_space
from .riccati import System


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
    state: Numbers,
    *,
    step: Step,
    space: AbstractSpace | None = None,
    throw: bool = True,
) -> Transition:
    """The state transition matrix of any dynamics, over one step from a known state.

    Args:
        dynamics: Discrete or continuous dynamics, without any `PerRow`.
        state: Where the step starts.
        step: The step, which lasts `step.dt` and ends at `step.t`.
        space: The state's space, as in `Model`.
        throw: As in `filter`.

    Returns:
        The `state` at the end, the `matrix`, and the `noise_cov` that enters on the way.

    Examples:
        >>> import kalmax as kx
        >>> square = kx.Dynamics(lambda x, step: x**2, 1)
        >>> transition = kx.transition_matrix(square, [3.0], step=kx.Step())
        >>> print(transition.state, transition.matrix)
        [9.] [[6.]]
    """
    check_type(dynamics, AbstractDynamics, "dynamics", "dynamics, such as an SDE")
    refuse_per_row(dynamics, "transition_matrix")
    x = as_floats(state, "state").reshape(-1)
    check_finite(x, "state")
    result = _transition(dynamics, x, as_step(step), as_space(space))
    return raise_if_failed(result, result.status, throw)


@compiled
def _transition(
    dynamics: AbstractDynamics, x: Array, step: Step, space: AbstractSpace
) -> Transition:
    *parts, code = moved_from(resolve(dynamics), x, settled_step(step, x.dtype), space)
    return Transition(status_of(code), *nan_if_failed(parts, code))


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
    flow = flow_of(dynamics, space)
    function, rate = flow.drift(step, x), flow.error_rate(step, x)[0]
    rates = function._replace(apply=lambda x, _: rate(x), target=Euclidean())
    assert function.added is not None
    value, A, W = tangent_at_mean(rates, x, LazyCovariance.of(function.added.variances()))
    return value, A, W.matrix(), function.code


def system_at(model: Model, x: Array, step: Step, continuous: bool) -> tuple[System, Code]:
    _, F, Q, code = dynamics_at(model.dynamics, x, step, state_space(model), continuous)
    function, C = all_sensors(model, x, step)
    _, H, R = seen_from(function, x)
    C = jnp.zeros_like(H.T) if C is None else C
    return System(F, Q, H, R.matrix(), C), first_failure(code, function.code)


def without_inputs(tree: Any, offsets: bool = False) -> Any:
    """Linear parts without their `control`, and perhaps `offset`, which no covariance depends on."""
    dropped = {"control": None, "offset": None} if offsets else {"control": None}

    def is_linear(node: Any) -> bool:
        return isinstance(node, AbstractPart) and hasattr(node, "control")

    nodes, structure = jax.tree.flatten(tree, is_linear)
    return structure.unflatten([replaced(x, **dropped) if is_linear(x) else x for x in nodes])

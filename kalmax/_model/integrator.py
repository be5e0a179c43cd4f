"""diffrax over one row's interval, with failure as a code."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg import all_finite, outer, stored, symmetrise
from .arrays import check_count, check_type, is_traced
from .status import Cause, Code, first_of, poisoned, unless
from .trees import take
from .values import Step

State = tuple[Array, ...]

_RTOL = {32: 1e-5, 64: 1e-8}
_ATOL = {32: 1e-7, 64: 1e-10}


def _largest(errors: State) -> Array:
    """The worst element, so that a long covariance does not dilute the control of the mean."""
    return functools.reduce(jnp.maximum, [jnp.max(jnp.abs(x)) for x in jax.tree.leaves(errors)])


class Integrator(eqx.Module):
    """A solver and its settings; None stands for the default."""

    solver: Any = eqx.field(static=True, default=None)
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=4096)
    adjoint: Any = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        adaptive = diffrax.AbstractAdaptiveSolver | None
        check_type(self.solver, adaptive, "solver", "an adaptive diffrax solver such as Tsit5()")
        check_type(self.adjoint, diffrax.AbstractAdjoint | None, "adjoint", "a diffrax adjoint")
        if isinstance(self.adjoint, diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint):
            raise ValueError(
                "adjoint must be RecursiveCheckpointAdjoint, ForwardMode or DirectAdjoint."
            )
        check_count(self.max_steps, "max_steps")
        for name, tolerance in (("rtol", self.rtol), ("atol", self.atol)):
            if tolerance is not None and (is_traced(tolerance) or not tolerance > 0):
                raise ValueError(f"{name} must be a positive, concrete number; got {tolerance}.")

    def tolerances(self, dtype: Any) -> tuple[float, float]:
        bits = jnp.finfo(dtype).bits
        return self.rtol or _RTOL[bits], self.atol or _ATOL[bits]

    def across(
        self,
        rates: Callable[[Step, State], State],
        start: State,
        step: Step,
        variances: Float[Array, " n"],
    ) -> tuple[State, Code]:
        """Integrate from `step.t - step.dt` to `step.t`; `rates` sees the solver's time as `step.t`.

        The solver runs from 0 to 1, which suits epoch times and empty intervals, and gradients in `dt`.
        The state ends with a covariance. That is integrated in units no larger than `variances`, so
        `atol` cannot hide all of it.
        """
        sizes = jax.lax.stop_gradient(variances)
        unit = jnp.sqrt(jnp.where((sizes > 0) & (sizes < 1), sizes, 1))
        units, per_unit = stored(outer(unit, unit)), stored(1 / outer(unit, unit))
        # A start that is not finite would use up every step, on this row and on all that follow it.
        sound = all_finite(*start, step.dt)

        def inward(state: State, factor: Any = 1) -> State:
            scaled = *state[:-1], state[-1] * per_unit
            return tuple(stored(jnp.where(sound, factor * x, 0)) for x in scaled)

        def outward(state: State) -> State:
            return *state[:-1], stored(state[-1] * units)

        def slope(s: Any, state: State, _: Any) -> State:
            now = step._replace(t=step.t - ((1 - s) * step.dt).astype(step.t.dtype))
            return inward(rates(now, outward(state)), step.dt)

        zero, one = jnp.zeros((), units.dtype), jnp.ones((), units.dtype)
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            self.solver or diffrax.Tsit5(),
            zero,
            one,  # Were this not a constant, diffrax would spend 100 calls of nextafter on it.
            one,
            inward(start),
            stepsize_controller=diffrax.PIDController(*self.tolerances(one.dtype), norm=_largest),
            max_steps=self.max_steps,
            adjoint=self.adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=16),
            throw=False,
        )
        moved = solution.stats["num_accepted_steps"] > 0
        finished = solution.result == diffrax.RESULTS.successful
        exhausted = solution.result == diffrax.RESULTS.max_steps_reached
        # So many ever shorter tries without one success mean that the rates are not finite.
        hopeless = ~moved & (solution.stats["num_steps"] > 100)
        code = first_of(
            unless(sound, Cause.PREDICTION),
            unless(~exhausted | hopeless, Cause.SOLVER_STEPS),
            unless(finished, Cause.SOLVER),
        )
        *others, cov = outward(poisoned(take(solution.ys, 0), code))
        return (*others, symmetrise(cov)), code


def is_forward_only(tree: Any) -> bool:
    """Whether the tree holds an equation that reverse mode cannot differentiate."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Integrator))
    return any(
        isinstance(node, Integrator) and isinstance(node.adjoint, diffrax.ForwardMode)
        for node in nodes
    )

"""diffrax over one row's interval, with failure as a code."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .arrays import check_count, check_type, is_traced
from .status import Cause, Code, first_of, poisoned, unless
from .values import Step

_RTOL = {32: 1e-5, 64: 1e-8}
_ATOL = {32: 1e-7, 64: 1e-10}


def _largest(errors: Array) -> Array:
    """The worst element, so that a long covariance does not dilute the control of the mean."""
    return jnp.max(jnp.abs(errors))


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
        self, rates: Callable[[Step, PyTree], PyTree], start: PyTree, step: Step
    ) -> tuple[PyTree, Code]:
        """Integrate from `step.t - step.dt` to `step.t`; `rates` sees the solver's time as `step.t`.

        The solver runs from 0 to 1, which suits epoch times and empty intervals, and gradients in `dt`.
        """
        flat, unravel = ravel_pytree(start)

        def slope(s: Any, y: Array) -> Array:
            now = step._replace(t=step.t - ((1 - s) * step.dt).astype(step.t.dtype))
            return step.dt * ravel_pytree(rates(now, unravel(y)))[0]

        # A start that is not finite would use up every step, on this row and on all that follow it.
        sound = jnp.all(jnp.isfinite(flat)) & jnp.isfinite(step.dt)
        zero, one = jnp.zeros((), flat.dtype), jnp.ones((), flat.dtype)
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda s, y, _: slope(s, y)),
            self.solver or diffrax.Tsit5(),
            zero,
            jnp.where(sound, one, zero),
            one,
            flat,
            stepsize_controller=diffrax.PIDController(*self.tolerances(flat.dtype), norm=_largest),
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
        return unravel(poisoned(solution.ys[0], code)), code

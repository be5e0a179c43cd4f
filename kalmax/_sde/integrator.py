"""diffrax over one row's interval, with failure as a code."""

import functools
import operator
from collections.abc import Callable
from typing import Any, get_origin

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks.arrays import as_count, check_type
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_if_failed
from .._jax.fusion import materialize
from .._jax.tangents import reverse_only
from .._jax.trees import closure_convert, is_traced, take
from .._linalg import all_finite, diagonal, outer, symmetrise
from .._model.values import Step

State = tuple[Array, ...]
Resolution = Callable[[Float[Array, " n"], Any], Float[Array, " n"]]
"""The variances that `atol` is a share of, from those reached and the step's share of the interval."""

_TOLERANCES = {32: (1e-5, 1e-7), 64: (1e-8, 1e-10)}  # the default rtol and atol, by a float's bits
_SHARE = 1e-3  # of a deviation, which `atol` never passes
_as_max_steps = as_count("max_steps", most=2**31 - 1)  # diffrax may count them in 32 bits


def earlier(step: Step, duration: Array) -> Step:
    """The step, with its time set back."""
    return step._replace(t=step.t - duration.astype(step.t.dtype))


def _largest(errors: State) -> Array:
    """The worst element, so that a long covariance does not dilute the control of the mean."""
    worst = functools.reduce(jnp.maximum, [jnp.max(jnp.abs(x)) for x in jax.tree.leaves(errors)])
    # A trial that overflows gives inf / inf, and NaN would become the length of every later step.
    return jnp.where(jnp.isnan(worst), jnp.inf, worst)


def _shielded(
    slope: Callable[[Array, State], State], s: Array, state: State, guard: Callable[[Any], Any]
) -> Callable[..., State]:
    """`slope` as a vector field that has no derivative where it is not finite.

    The solver rejects such a step, but reverse mode would still multiply its infinities by zero.
    Only derivatives read the first evaluation, so the compiler drops it from a plain run.
    """
    pure, constants, _ = closure_convert(slope, s, state)
    constants, dtype = guard(constants), s.dtype

    def field(s: Any, state: State, _: Any) -> State:
        arguments = constants, jnp.asarray(s, dtype), state
        moving, fixed = eqx.partition(arguments, lambda x: is_traced(x) and eqx.is_inexact_array(x))
        stopped = jax.lax.stop_gradient(moving)
        finite = all_finite(*pure(*eqx.combine(stopped, fixed)))
        moving = jax.tree.map(functools.partial(jax.lax.select, finite), moving, stopped)
        return pure(*eqx.combine(moving, fixed))

    return field


class _Controller(diffrax.PIDController):
    """Step control. With a `resolution`, `atol` on the covariance follows the changing variances."""

    resolution: Resolution | None = None
    units: Any = None  # in which the solver holds the variances

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, dt0: Any, *rest: Any) -> Any:  # pyright: ignore
        """Try the whole interval first.

        Given as `dt0`, that step would be checked by a callback, which can be neither exported nor
        cached.
        """
        return super().init(terms, t0, t1, y0, t1 - t0, *rest)

    def adapt_step_size(  # pyright: ignore
        self, t0: Any, t1: Any, y0: State, y1: State, args: Any, error: State, *rest: Any
    ) -> Any:
        if self.resolution is not None:
            y0, y1, error = jax.lax.stop_gradient((y0, y1, error))
            variances = jnp.fmax(diagonal(y0[-1]), diagonal(y1[-1]))
            unit = jnp.sqrt(self.resolution(variances * self.units, t1 - t0) / self.units)
            y0, y1, error = ((*x[:-1], x[-1] / outer(unit, unit)) for x in (y0, y1, error))
        return super().adapt_step_size(t0, t1, y0, y1, args, error, *rest)


class Integrator(eqx.Module):
    """A solver and its settings; None stands for the default."""

    solver: Any = eqx.field(static=True, default=None)
    rtol: float | None = eqx.field(static=True, default=None)
    atol: float | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=4096, converter=_as_max_steps)
    adjoint: Any = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        adaptive = diffrax.AbstractAdaptiveSolver | None
        check_type(self.solver, adaptive, "solver", "an adaptive diffrax solver such as Tsit5()")
        terms = None if self.solver is None else self.solver.term_structure
        if isinstance(terms, tuple) or (get_origin(terms) or terms) is diffrax.MultiTerm:
            raise ValueError(
                f"solver must take one ordinary equation, since the moments are integrated as one; "
                f"{type(self.solver).__name__} takes several terms. Use diffrax.Tsit5(), or "
                "diffrax.Kvaerno5() for a stiff drift."
            )
        check_type(self.adjoint, diffrax.AbstractAdjoint | None, "adjoint", "a diffrax adjoint")
        if isinstance(self.adjoint, diffrax.BacksolveAdjoint | diffrax.ImplicitAdjoint):
            raise ValueError(
                "adjoint must be RecursiveCheckpointAdjoint, ForwardMode or DirectAdjoint."
            )
        for name, tolerance in (("rtol", self.rtol), ("atol", self.atol)):
            if tolerance is not None and (is_traced(tolerance) or not tolerance > 0):
                raise ValueError(f"{name} must be a positive, concrete number; got {tolerance}.")

    def tolerances(self, dtype: Any) -> tuple[float, float]:
        rtol, atol = _TOLERANCES[jnp.finfo(dtype).bits]
        return self.rtol or rtol, self.atol or atol

    def across(
        self,
        rates: Callable[[Step, Array, State], State],
        start: State,
        step: Step,
        length: Float[Array, ""],
        variances: Float[Array, " n"],
        resolution: Resolution | None = None,
    ) -> tuple[State, Code]:
        """Integrate from `step.t - length` to `step.t`.

        `rates` is given the step with the solver's time as its `t`, the share of the interval still to
        go, and the state. The solver runs from 0 to 1, which suits epoch times and empty intervals, and
        gradients in `length`. The state ends with a covariance. That is integrated in units no larger
        than `variances`, so `atol` cannot hide all of it. A covariance that may fall far below them
        needs a `resolution` too. The mean and the transition matrix are scaled so that `atol` is a
        small share of a deviation.
        """
        sizes = jax.lax.stop_gradient(variances)
        unit = jnp.sqrt(jnp.where((sizes > 0) & (sizes < 1), sizes, 1))
        units, per_unit = materialize(outer(unit, unit)), materialize(1 / outer(unit, unit))
        rtol, atol = self.tolerances(sizes.dtype)
        scales = _scales(start[:-1], jnp.sqrt(sizes), atol)
        # A start that is not finite would use up every step, on this row and on all that follow it.
        sound = all_finite(*start, length)

        def inward(state: State, factor: Any = 1) -> State:
            scaled = *map(operator.truediv, state, scales), state[-1] * per_unit
            return tuple(materialize(jnp.where(sound, factor * x, 0)) for x in scaled)

        def outward(state: State) -> State:
            return *map(operator.mul, state, scales), materialize(state[-1] * units)

        def slope(s: Array, state: State) -> State:
            return inward(rates(earlier(step, (1 - s) * length), 1 - s, outward(state)), length)

        zero, one, first = jnp.zeros((), units.dtype), jnp.ones((), units.dtype), inward(start)
        controller = _Controller(rtol, atol, _largest, resolution=resolution, units=diagonal(units))
        adjoint = self.adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints=16)
        reverse = isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint)
        guard = reverse_only if reverse else lambda tree: tree
        solution: Any = diffrax.diffeqsolve(
            diffrax.ODETerm(_shielded(slope, zero, first, guard)),
            self.solver or diffrax.Tsit5(),
            zero,
            one,  # Were this not a constant, diffrax would spend 100 calls of nextafter on it.
            None,
            guard(first),
            stepsize_controller=controller,
            max_steps=self.max_steps,
            adjoint=adjoint,
            throw=False,
        )
        moved = solution.stats["num_accepted_steps"] > 0
        finished = solution.result == diffrax.RESULTS.successful
        exhausted = solution.result == diffrax.RESULTS.max_steps_reached
        # So many ever shorter tries without one success mean that the rates are not finite.
        hopeless = ~moved & (solution.stats["num_steps"] > 100)
        code = first_failure(
            fail_unless(sound, Cause.PREDICTION),
            fail_unless(~exhausted | hopeless, Cause.SOLVER_STEPS),
            fail_unless(finished, Cause.SOLVER),
        )
        *others, cov = outward(nan_if_failed(take(solution.ys, 0), code))
        return (*others, symmetrise(cov)), code


def _scales(parts: State, deviations: Float[Array, " n"], atol: float) -> list[Array | float]:
    """Units of at most 1, for a mean and for a transition matrix."""
    ratios = deviations[:, None] / deviations[None, :]
    sizes = {size.shape: _SHARE / atol * size for size in (deviations, ratios)}
    units = {shape: jnp.where((x > 0) & (x < 1), x, 1) for shape, x in sizes.items()}
    return [units.get(part.shape, 1.0) for part in parts]


def is_forward_only(tree: Any) -> bool:
    """Whether the tree holds an equation that reverse mode cannot differentiate."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Integrator))
    adjoints = [node.adjoint for node in nodes if isinstance(node, Integrator)]
    return any(isinstance(adjoint, diffrax.ForwardMode) for adjoint in adjoints)

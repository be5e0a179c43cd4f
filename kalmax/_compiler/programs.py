"""A loop as a pure function of arrays, and its derivatives, each traced only when it is needed."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import partial_eval

from .._jax.dependence import reached_results
from .._jax.programs import is_float
from .backends import must_be_native
from .graph import Unsupported
from .plan import scheduled
from .schedule import Schedule

Mask = tuple[bool, ...]


def picked(items: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return list(itertools.compress(items, mask))


def with_picked(mask: Sequence[bool], chosen: Sequence[Any], rest: Sequence[Any]) -> list[Any]:
    """`rest`, with the chosen items in the places that the mask marks."""
    own = iter(chosen)
    return [next(own) if marked else x for marked, x in zip(mask, rest, strict=True)]


class Origin(NamedTuple):
    """What held where a loop was written. Its rules may run later, and elsewhere."""

    name: str
    x64: bool
    must_be_native: bool
    refusal: str | None  # a known bar to a kernel
    derivative: bool = False

    @staticmethod
    def here(name: str, refusal: str | None = None) -> "Origin":
        return Origin(name, jax.config.values["jax_enable_x64"], must_be_native(), refusal)

    def of(self, derivative: str) -> "Origin":
        return self._replace(name=f"{derivative} {self.name}", derivative=True)


class KernelProgram:
    """A function of flat arrays, for one member of a batch."""

    def __init__(
        self,
        origin: Origin,
        function: Callable[..., Sequence[Any]],
        arguments: Sequence[Any],
        results: Sequence[Any],
    ) -> None:
        self.origin, self.function = origin, function
        self.arguments, self.results = list(arguments), list(results)  # their abstract values

    def __repr__(self) -> str:
        return self.origin.name

    @functools.cached_property
    def jaxpr(self) -> Any:
        """Closed, and without dead code."""
        with jax.enable_x64(self.origin.x64):
            closed = jax.make_jaxpr(self.function)(*self.arguments)
        used = [True] * len(closed.out_avals)
        live = partial_eval.dce_jaxpr(closed.jaxpr, used, instantiate=True)[0]
        return ClosedJaxpr(live, closed.consts)

    @functools.cached_property
    def _schedule(self) -> Schedule | str:
        try:
            return self.origin.refusal or scheduled(self.jaxpr)
        except Unsupported as reason:
            return str(reason)

    @property
    def schedule(self) -> Schedule:
        if isinstance(self._schedule, str):
            raise Unsupported(self._schedule)
        return self._schedule

    def refused(self, reason: str) -> "KernelProgram":
        origin = self.origin._replace(refusal=reason)
        return KernelProgram(origin, self.function, self.arguments, self.results)

    def pruned(self, used: Mask) -> tuple["KernelProgram", Sequence[bool]]:
        """The program with only these results, and which arguments it still takes."""
        return self if all(used) else self._with_only(used), [True] * len(self.arguments)

    def _with_only(self, used: Mask) -> "KernelProgram":
        def function(*arguments: Any) -> list[Any]:
            return picked(self.function(*arguments), used)

        return KernelProgram(self.origin, function, self.arguments, picked(self.results, used))

    def differentiable(self, varied: Mask) -> Mask:
        """Which results have tangents, if these arguments do."""
        jaxpr = self.jaxpr.jaxpr
        stopped = [x.outvars[0] for x in jaxpr.eqns if x.primitive.name == "stop_gradient"]
        return tuple(
            reached and is_float(var) and var not in stopped
            for reached, var in zip(reached_results(jaxpr, varied), jaxpr.outvars, strict=True)
        )


class JaxprProgram(KernelProgram):
    """One whose trace is known from the start."""

    def __init__(self, origin: Origin, jaxpr: Any) -> None:
        self.jaxpr = closed = ClosedJaxpr(jaxpr, [])
        super().__init__(origin, jaxpr_as_fun(closed), closed.in_avals, closed.out_avals)
        self._pruned: dict[Mask, tuple[KernelProgram, Sequence[bool]]] = {}

    def pruned(self, used: Mask) -> tuple[KernelProgram, Sequence[bool]]:
        if used not in self._pruned:
            jaxpr, needed = partial_eval.dce_jaxpr(self.jaxpr.jaxpr, used)
            same = all(used) and all(needed)
            self._pruned[used] = self if same else JaxprProgram(self.origin, jaxpr), needed
        return self._pruned[used]


def restricted(
    function: Callable[..., Sequence[Any]], varied: Mask, wanted: Mask, primals: Sequence[Any]
) -> Callable[..., tuple[list[Any], Sequence[Any]]]:
    """A function of the `varied` arguments alone, that gives the `wanted` results and then all."""

    def own(*arguments: Any) -> tuple[list[Any], Sequence[Any]]:
        results = function(*with_picked(varied, arguments, primals))
        return picked(results, wanted), results

    return own


class Tangent(KernelProgram):
    """From `base`'s arguments and the tangents of the `varied` ones, those of the `wanted` results."""

    def __init__(self, base: KernelProgram, varied: Mask, wanted: Mask) -> None:
        self.base, self.varied, self.wanted = base, varied, wanted
        count = len(base.arguments)

        def function(*operands: Any) -> list[Any]:
            own = restricted(base.function, varied, wanted, operands[:count])
            return jax.jvp(own, picked(operands, varied), list(operands[count:]), has_aux=True)[1]

        arguments = base.arguments + picked(base.arguments, varied)
        super().__init__(
            base.origin.of("tangent of"), function, arguments, picked(base.results, wanted)
        )

    def _with_only(self, used: Mask) -> KernelProgram:
        return Tangent(self.base, self.varied, tuple(with_picked(self.wanted, used, self.wanted)))


def pullback(base: KernelProgram, varied: Mask, given: Mask) -> KernelProgram:
    """From `base`'s arguments and the cotangents of the `given` results, those of the `varied`."""
    count = len(base.arguments)

    def function(*operands: Any) -> Sequence[Any]:
        own = restricted(base.function, varied, given, operands[:count])
        return jax.vjp(own, *picked(operands, varied), has_aux=True)[1](list(operands[count:]))

    arguments = base.arguments + picked(base.results, given)
    return KernelProgram(
        base.origin.of("gradient of"), function, arguments, picked(base.arguments, varied)
    )


def with_gradient(base: KernelProgram, varied: Mask, wanted: Mask) -> KernelProgram | None:
    """`base`'s results, and then the gradient of the one scalar that is `wanted`.

    None if reverse mode cannot follow it, since the caller may want only forward mode.
    """

    def function(*operands: Any) -> Sequence[Any]:
        own = restricted(base.function, varied, wanted, operands)
        (value,), pull, results = jax.vjp(own, *picked(operands, varied), has_aux=True)
        return [*results, *pull([jnp.ones_like(value)])]

    results = base.results + picked(base.arguments, varied)
    program = KernelProgram(
        base.origin.of("value and gradient of"), function, base.arguments, results
    )
    try:
        program.function = jaxpr_as_fun(program.jaxpr)
    except (AssertionError, NotImplementedError, ValueError):
        # JAX has no query for whether a user's `custom_jvp` can be transposed. These are its three
        # refusals: of a product of tangents, of another nonlinear rule, and of a loop or a callback.
        # Nothing is hidden, since reverse mode itself would raise the same.
        return None
    return program

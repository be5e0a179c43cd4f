"""A loop as a pure function of arrays, and its derivatives, each traced only when it is needed."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.interpreters import partial_eval

from .graph import Unsupported
from .plan import scheduled
from .schedule import Schedule

Mask = tuple[bool, ...]


def picked(items: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    return list(itertools.compress(items, mask))


def merged(mask: Sequence[bool], chosen: Sequence[Any], rest: Sequence[Any]) -> list[Any]:
    """`rest`, with the chosen items in the places that the mask marks."""
    own = iter(chosen)
    return [next(own) if marked else x for marked, x in zip(mask, rest, strict=True)]


class Program:
    """A function of flat arrays for one member of a batch. `refusal` is a known bar to a kernel."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Sequence[Any]],
        arguments: Sequence[Any],
        results: Sequence[Any],
        refusal: str | None = None,
    ) -> None:
        self.name, self.function, self.refusal = name, function, refusal
        self.arguments, self.results = list(arguments), list(results)  # their abstract values
        self.x64 = jax.config.values["jax_enable_x64"]

    def __repr__(self) -> str:
        return self.name

    @functools.cached_property
    def jaxpr(self) -> Any:
        """Closed, and without dead code."""
        with jax.enable_x64(self.x64):
            closed = jax.make_jaxpr(self.function)(*self.arguments)
        live = partial_eval.dce_jaxpr(closed.jaxpr, True, instantiate=True)[0]
        return ClosedJaxpr(live, closed.consts)

    @functools.cached_property
    def _schedule(self) -> Schedule | str:
        try:
            return self.refusal or scheduled(self.jaxpr)
        except Unsupported as reason:
            return str(reason)

    @property
    def schedule(self) -> Schedule:
        if isinstance(self._schedule, str):
            raise Unsupported(self._schedule)
        return self._schedule

    def refused(self, reason: str) -> "Program":
        return Program(self.name, self.function, self.arguments, self.results, reason)

    def pruned(self, used: Mask) -> tuple["Program", Sequence[bool]]:
        """The program with only these results, and which arguments it still takes."""

        def function(*arguments: Any) -> list[Any]:
            return picked(self.function(*arguments), used)

        program = Program(
            self.name, function, self.arguments, picked(self.results, used), self.refusal
        )
        return program, [True] * len(self.arguments)


class Traced(Program):
    """One whose trace is known from the start."""

    def __init__(self, name: str, jaxpr: Any, refusal: str | None = None) -> None:
        self.jaxpr = closed = ClosedJaxpr(jaxpr, [])
        super().__init__(name, jaxpr_as_fun(closed), closed.in_avals, closed.out_avals, refusal)
        self._pruned: dict[Mask, tuple[Program, Sequence[bool]]] = {}

    def pruned(self, used: Mask) -> tuple[Program, Sequence[bool]]:
        if used not in self._pruned:
            jaxpr, needed = partial_eval.dce_jaxpr(self.jaxpr.jaxpr, used)
            same = all(used) and all(needed)
            self._pruned[used] = self if same else Traced(self.name, jaxpr, self.refusal), needed
        return self._pruned[used]


def _restricted(base: Program, varied: Mask, wanted: Mask, primals: Sequence[Any]) -> Any:
    return lambda *own: picked(base.function(*merged(varied, own, primals)), wanted)


class Tangent(Program):
    """From `base`'s arguments and the tangents of the `varied` ones, those of the `wanted` results."""

    def __init__(self, base: Program, varied: Mask, wanted: Mask) -> None:
        self.base, self.varied, self.wanted = base, varied, wanted
        count = len(base.arguments)

        def function(*operands: Any) -> list[Any]:
            restricted = _restricted(base, varied, wanted, operands[:count])
            return jax.jvp(restricted, picked(operands, varied), list(operands[count:]))[1]

        arguments = base.arguments + picked(base.arguments, varied)
        results = picked(base.results, wanted)
        super().__init__(f"tangent of {base.name}", function, arguments, results, base.refusal)

    def pruned(self, used: Mask) -> tuple[Program, Sequence[bool]]:
        wanted = tuple(merged(self.wanted, used, self.wanted))
        return self if all(used) else Tangent(self.base, self.varied, wanted), [True] * len(
            self.arguments
        )


def pullback(base: Program, varied: Mask, given: Mask) -> Program:
    """From `base`'s arguments and the cotangents of the `given` results, those of the `varied`."""
    count = len(base.arguments)

    def function(*operands: Any) -> Sequence[Any]:
        restricted = _restricted(base, varied, given, operands[:count])
        return jax.vjp(restricted, *picked(operands, varied))[1](list(operands[count:]))

    arguments = base.arguments + picked(base.results, given)
    results = picked(base.arguments, varied)
    return Program(f"gradient of {base.name}", function, arguments, results, base.refusal)


def is_real(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and jnp.issubdtype(aval.dtype, jnp.inexact)

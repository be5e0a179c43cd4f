"""Loops that become native kernels where that is faster."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jaxtyping import PyTree

from . import explanations
from .backends import allow_fallback, check_wanted
from .graph import Unsupported
from .host import llvm
from .primitive import loop_p, plainly, show_members, unless_refused
from .programs import JaxprProgram, Origin

Result = TypeVar("Result")


def kernels_are_on() -> bool:
    return _refusal() is None


def _refusal() -> str | None:
    """What rules out a kernel for any loop."""
    try:
        check_wanted()
        llvm()
    except Unsupported as reason:
        return str(reason)
    if jax.config.values["jax_disable_jit"]:
        return "jit is disabled"
    return None if jax.default_backend() == "cpu" else f"it runs on a {jax.default_backend()}"


def scan(
    body: Callable[[Any, Any], tuple[Any, Any]],
    carry: PyTree,
    rows: PyTree,
    length: int | None = None,
    reverse: bool = False,
    *,
    name: str,
) -> tuple[Any, Any]:
    """`lax.scan`. `explain` calls it by this name."""
    return as_kernel(functools.partial(lax.scan, body, carry, rows, length, reverse), name)


def map_rows(function: Callable[..., Any], *rows: PyTree, name: str) -> Any:
    """`vmap(function)(*rows)`. As a kernel, it takes the rows in turn."""
    in_turn = functools.partial(lax.map, lambda row: function(*row), rows)
    return as_kernel(in_turn, name, lambda: jax.vmap(function)(*rows))


def as_kernel(
    work: Callable[[], Result], name: str, otherwise: Callable[[], Result] | None = None
) -> Result:
    """`work()`, which is scans and small arithmetic. `otherwise` takes its place if kernels are off."""
    if (refusal := _refusal()) is not None and not explanations.wanted():
        allow_fallback(refusal)
        return (otherwise or work)()
    closed, shapes = jax.make_jaxpr(work, return_shape=True)()
    opened = closed.jaxpr.replace(constvars=[], invars=list(closed.jaxpr.constvars))
    program = JaxprProgram(Origin.here(name, refusal), opened)
    reason = "it has a side effect, such as a callback" if closed.effects else None
    if (kept := unless_refused(program, reason)) is None:
        results = plainly(program, ())(*closed.consts)
    else:
        show_members(kept, (), closed.consts)
        results = loop_p.bind(*closed.consts, program=kept, axes=())
    return jax.tree.unflatten(jax.tree.structure(shapes), results)

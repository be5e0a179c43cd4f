"""Whether a function's result depends on an argument, read from its trace.

An argument that reaches a result counts, whatever the arithmetic then makes of it.
"""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
from jax.extend.core import Var, jaxpr_as_fun
from jaxtyping import PyTree

Result = TypeVar("Result")

# The primitives that call a jaxpr once, on their own operands, and the parameter that holds it.
CALLS = dict.fromkeys(("jit", "checkpoint", "remat2"), "jaxpr") | {"custom_vmap_call": "call"}
CALLS |= dict.fromkeys(
    ("closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"
)
_PACKAGE = Path(__file__).parents[1]


def with_dependence(function: Callable[[Any], Result], argument: PyTree) -> tuple[Result, Result]:
    """The function's result, and for each of its arrays whether it depends on the argument."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
    leaves, structure = jax.tree.leaves(argument), jax.tree.structure(shapes)
    results = jaxpr_as_fun(closed)(*leaves)
    reached = reached_results(closed, [True] * len(leaves), slopes=False)
    return jax.tree.unflatten(structure, results), jax.tree.unflatten(structure, reached)


def reached_results(jaxpr: Any, sources: Sequence[bool], slopes: bool = True) -> list[bool]:
    """Which results the marked arguments reach: their values, or with `slopes` their derivatives too."""
    marked = {var for var, source in zip(jaxpr.invars, sources, strict=True) if source}

    def flags(variables: Any) -> list[bool]:
        return [isinstance(var, Var) and var in marked for var in variables]

    for equation in jaxpr.eqns:
        if any(operands := flags(equation.invars)):
            results = _through(equation, operands, slopes) or [True] * len(equation.outvars)
            marked.update(var for var, hit in zip(equation.outvars, results, strict=True) if hit)
    return flags(jaxpr.outvars)


def _through(equation: Any, operands: list[bool], slopes: bool) -> list[bool] | None:
    """Which results of one equation the marked operands reach; None for all."""
    name, settings = equation.primitive.name, equation.params
    reach = functools.partial(reached_results, slopes=slopes)
    custom = name in ("custom_jvp_call", "custom_vjp_call")
    if slopes and custom and not _is_ours(settings[CALLS[name]]):
        return None  # Its derivative may read what its value does not.
    if name in CALLS:
        return reach(settings[CALLS[name]], operands)
    if name == "kernel_loop":
        return reach(settings["program"].jaxpr.jaxpr, operands)
    if name == "cond" and not operands[0]:
        branches = [reach(branch, operands[1:]) for branch in settings["branches"]]
        return [any(results) for results in zip(*branches, strict=True)]
    if name == "scan":
        body = settings["jaxpr"]
        outer = ([x.aval for x in atoms] for atoms in (equation.invars, equation.outvars))
        return _looped(reach, body, operands, scan_parts(body, *outer))
    if name == "while":
        tested, start = settings["cond_nconsts"], settings["body_nconsts"]
        carry = _looped(reach, settings["body_jaxpr"], operands[tested:], slice(start, None))
        return None if reach(settings["cond_jaxpr"], operands[:tested] + carry)[0] else carry
    return None


def _is_ours(closed: Any) -> bool:
    """Whether kalmax wrote a function. Its own rules for derivatives are the true ones."""
    return Path(closed.jaxpr.debug_info.func_filename or "").is_relative_to(_PACKAGE)


def scan_parts(body: Any, operands: Sequence[Any], results: Sequence[Any]) -> slice:
    """Where a scan's carry lies among its operands: after the constants, and before the rows."""
    # The parameters that say so differ between versions of JAX. But only rows lose an axis inside.
    end, carried = (
        sum(len(a.shape) == b.aval.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((operands, body.invars), (results, body.outvars))
    )
    return slice(end - carried, end)


def _looped(
    reach: Callable[..., list[bool]], body: Any, operands: list[bool], carry: slice
) -> list[bool]:
    """What is reached after any number of turns. The body's first results are its carry."""
    operands = list(operands)
    while True:
        results = reach(body, operands)
        grown = [a or b for a, b in zip(operands[carry], results, strict=False)]
        if grown == operands[carry]:
            return grown + results[len(grown) :]
        operands[carry] = grown

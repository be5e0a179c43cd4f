"""What the trace of a user's function shows: its size, its mistakes, and how much it reads."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from .flax_modules import call_unchanged

_ESCAPES = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError


def keeping_state(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, which raises if it changes a Flax module. If the user has no Flax, it is as it was."""
    return functools.partial(call_unchanged, function) if "flax" in sys.modules else function


def output_size(function: Callable[..., Array], name: str, *arguments: Any) -> int:
    """The length of the vector that a function returns, once it is known to be sound JAX."""
    return checked_trace(function, name, *arguments).outvars[0].aval.shape[0]  # pyright: ignore


def checked_trace(function: Callable[..., Array], name: str, *arguments: Any) -> Jaxpr:
    """A function's jaxpr, or an error that names its mistake."""
    try:
        # A new wrapper, so that JAX has no trace of it to reuse.
        traced = jax.make_jaxpr(functools.partial(keeping_state(function)))(*arguments)
    except _ESCAPES as error:
        raise TypeError(
            f"{name} is traced by JAX, so it must use jax.numpy in place of numpy and math, and "
            "jnp.where in place of an if on its arguments."
        ) from error
    _check_indices(traced.jaxpr, name)
    return traced.jaxpr


def reads_any(jaxpr: Jaxpr, first: int) -> bool:
    """Whether it uses any of its arguments from this one on."""
    operands = [*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars)]
    return not set(jaxpr.invars[first:]).isdisjoint(x for x in operands if isinstance(x, Var))


def _check_indices(jaxpr: Jaxpr, name: str) -> None:
    """JAX answers a constant index that is out of range with the nearest element."""
    constants = {}
    for equation in jaxpr.eqns:
        kind, operands = equation.primitive.name, equation.invars
        if kind == "jit":
            _check_indices(_inner_jaxpr(equation), name)
        elif kind == "lt" and all(isinstance(each, Literal) for each in operands):
            constants[equation.outvars[0]] = operands[0].val  # pyright: ignore
        elif kind == "select_n" and isinstance(operands[0], Var) and operands[0] in constants:
            # This is how JAX counts a negative index from the end.
            constants[equation.outvars[0]] = constants[operands[0]]
        elif kind == "dynamic_slice":
            shape: Any = operands[0].aval.shape  # pyright: ignore
            for start, size in zip(operands[1:], shape, strict=False):
                index = constants.get(start) if isinstance(start, Var) else None
                if index is not None and not -size <= index < size:
                    raise ValueError(
                        f"{name} reads index {int(index)} of an array of length {size}."
                    )


def _inner_jaxpr(equation: JaxprEqn) -> Jaxpr:
    inner = equation.params["jaxpr"]
    return getattr(inner, "jaxpr", inner)


def leading_elements(jaxpr: Jaxpr, position: int = 0) -> int:
    """How many leading elements of the vector argument at `position` can affect the function.

    It follows constant indices, slices and unpacking. Any other use counts as reading them all.
    """
    x = jaxpr.invars[position]
    size: int = x.aval.shape[0]  # pyright: ignore
    needed = {var for var in jaxpr.outvars if isinstance(var, Var)}
    reach = size if x in needed else 1
    for equation in reversed(jaxpr.eqns):
        used = [var in needed for var in equation.outvars]
        if any(used) or equation.effects:
            needed.update(var for var in equation.invars if isinstance(var, Var))
            places = [i for i, var in enumerate(equation.invars) if var is x]
            reach = max([reach, *(_reach(equation, i, used) or size for i in places)])
    return reach


def _reach(equation: JaxprEqn, position: int, used: list[bool]) -> int | None:
    name, settings = equation.primitive.name, equation.params
    if name == "slice":
        return settings["limit_indices"][0]
    if name in ("split", "unstack"):
        ends = np.cumsum(settings.get("sizes", [1] * len(used)))
        return int(ends[used].max())
    if name == "jit":
        return leading_elements(_inner_jaxpr(equation), position)
    return None

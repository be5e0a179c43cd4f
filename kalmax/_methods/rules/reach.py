"""How much of the state a function reads, as its trace shows."""

from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, Var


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


def _reach(equation: Any, position: int, used: list[bool]) -> int | None:
    name, settings = equation.primitive.name, equation.params
    if name == "slice":
        return settings["limit_indices"][0]
    if name in ("split", "unstack"):
        ends = np.cumsum(settings.get("sizes", [1] * len(used)))
        return int(ends[used].max())
    if name == "jit":
        inner = settings["jaxpr"]
        return leading_elements(getattr(inner, "jaxpr", inner), position)
    return None

"""How a verb is compiled."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`jit` for a function whose arguments may hold a user's functions."""
    return eqx.filter_jit(function)

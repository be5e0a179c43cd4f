"""A function of arrays, compiled once, that then runs on fixed NumPy buffers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


class Kernel:
    """A native kernel if there can be one, and otherwise one jitted call."""

    def __init__(self, function: Callable[..., Sequence[Any]], *examples: Any) -> None:
        self.name = "XLA"
        self.bind = functools.partial(_bound, jax.jit(function).lower(*examples).compile())


def _bound(
    function: Callable[..., Any], inputs: list[np.ndarray], outputs: list[np.ndarray]
) -> Callable[[], None]:
    def call() -> None:
        for output, value in zip(outputs, function(*inputs), strict=True):
            output[...] = value

    return call

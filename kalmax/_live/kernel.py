"""A function of arrays, compiled once, that then runs on fixed NumPy buffers."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._compiler import Unsupported, compile_function


class Kernel:
    """Native code if there can be any, and otherwise one jitted call.

    Attributes:
        name: Which of the two it is, and why.
    """

    def __init__(self, function: Callable[..., Sequence[Any]], *examples: Any) -> None:
        try:
            self._native, self.name = compile_function(function, *examples), "native"
        except Unsupported as reason:
            self._native, self.name = None, f"XLA: {reason}"
        if self._native is None:
            self._jitted = jax.jit(function).lower(*examples).compile()

    def bind(self, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> Callable[[], Any]:
        """A call that reads these arrays and writes those."""
        if self._native is not None:
            return self._native.bind(inputs, outputs)
        jitted = self._jitted

        def call() -> None:
            for output, value in zip(outputs, jitted(*inputs), strict=True):
                output[...] = value

        return call

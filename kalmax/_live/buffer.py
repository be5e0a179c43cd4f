"""Fixed NumPy buffers, and the compiled functions that run on them.

One row and all that it led to lie in one block of memory, so that a single copy commits it.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .._compiler import Unsupported, compile_function
from .layout import Slot
from .step import StepFunction

_ALIGNMENT = 16


class RowBuffer:
    """NumPy views of the block, and `memoryview`s where one number is read or written each row.

    Attributes:
        memory: The whole block.
        outputs: The step function's `Outputs`: the state after the row, and its diagnostics.
        row: The row's `t`, `dt`, `u` and `y`, as the step function takes them.
        input_spans: The bytes of each leaf of the inputs.
        report_span: The bytes of `nis` and `used`.
    """

    def __init__(self, function: StepFunction) -> None:
        shapes, spans, end = [*function.examples[2:], *function.outputs], [], 0
        for shape in shapes:
            spans.append(slice(end, end + math.prod(shape.shape) * shape.dtype.itemsize))
            end = -(-spans[-1].stop // _ALIGNMENT) * _ALIGNMENT
        block = np.zeros(end, np.uint8)
        views: list[Any] = [
            block[span].view(shape.dtype).reshape(shape.shape)
            for span, shape in zip(spans, shapes, strict=True)
        ]
        self.memory, self.row, self.outputs = block.data, views[:4], views[4:]
        t, dt, self.u, self.y = self.row
        *self.state, self.mean, code, log_likelihood, self.nis, self.used = self.outputs
        self.t, self.dt, self.code, self.log_likelihood = map(_cell, (t, dt, code, log_likelihood))

        def bytes_of(slot: Slot) -> slice:
            start = spans[2].start + slot.offset * self.u.itemsize
            return slice(start, start + slot.size * self.u.itemsize)

        self.input_spans = [bytes_of(slot) for slot in function.inputs]
        self.report_span = slice(spans[-2].start, spans[-1].stop)


def _cell(scalar: np.ndarray) -> Any:
    """Its element 0 is the scalar, as a Python number."""
    return scalar.reshape(1).data


class BufferFunction:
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

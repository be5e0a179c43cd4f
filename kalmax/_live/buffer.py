"""One row and all that it led to, in one block of memory, so that a single copy commits it."""

import math
from typing import Any

import numpy as np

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

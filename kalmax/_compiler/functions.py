"""A function of arrays as native code that Python calls directly, without JAX."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .backends import allow_fallback, attempting, check_wanted
from .graph import Unsupported
from .host import Library
from .llvm_kernel import kernel_code
from .plan import check_kernel_size, scheduled
from .programs import KernelProgram, Origin

# It keeps the interpreter's lock, since winning that back could take far longer than the call.
_SIGNATURE = ctypes.PYFUNCTYPE(None)
_ENTRY = """
define void @entry(i64 %buffers) {{
  %sizes = add i64 %buffers, {sizes}
  %scratch = add i64 %buffers, {scratch}
  call void @kernel(i64 %buffers, i64 %sizes, i64 %scratch, i64 0)
  ret void
}}"""

_library = functools.lru_cache(maxsize=16)(Library)


def traced(function: Callable[..., Sequence[Any]], *examples: Any) -> Any:
    """The function's jaxpr, without dead code. What it closes over is constant."""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in examples]
    jaxpr = KernelProgram(Origin.here("function"), function, shapes, ()).jaxpr
    if jaxpr.effects:
        raise Unsupported("it has a side effect, such as a callback")
    return jaxpr


class NativeFunction:
    """Compiled code, and the shapes and dtypes of its `inputs` and `outputs`."""

    def __init__(self, jaxpr: Any) -> None:
        schedule = scheduled(jaxpr)
        check_kernel_size(schedule)
        self.inputs, self.outputs = (
            [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals]
            for avals in (jaxpr.in_avals, jaxpr.out_avals)
        )
        with attempting("building its kernel"):
            self.code = kernel_code(schedule)
        sizes = 8 * (len(self.inputs) + len(self.outputs))
        entry = _ENTRY.format(sizes=sizes, scratch=sizes + 8 * len(self.code.sizes))
        with attempting("compiling and loading its kernel"):
            self.library = _library(self.code.text + entry)
            self.entry = _SIGNATURE(self.library.address("entry"))

    def bind(
        self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]
    ) -> Callable[[], None]:
        """A call that reads and writes these arrays, and keeps them alive. They must not overlap."""
        arrays = [*inputs, *outputs]
        for x, kind in zip(arrays, [*self.inputs, *self.outputs], strict=True):
            if (x.shape, x.dtype) != (kind.shape, kind.dtype) or not x.flags.c_contiguous:
                raise ValueError(f"Expected a contiguous array of {kind}; got {x.dtype}{x.shape}.")
        words = [x.ctypes.data for x in arrays] + self.code.sizes
        table = np.concatenate(
            [np.array(words, np.int64), np.zeros(self.code.scratch // 8, np.int64)]
        )
        call = functools.partial(self.entry, ctypes.c_void_p(table.ctypes.data))
        vars(call)["kept"] = self.library, table, arrays
        return call


def compile_function(function: Callable[..., Sequence[Any]], *examples: Any) -> NativeFunction:
    """Raises `Unsupported` if there can be no kernel, and the caller should use `jit`."""
    try:
        check_wanted()
        return NativeFunction(traced(function, *examples))
    except Unsupported as reason:
        allow_fallback(reason)
        raise

"""Turns traced JAX programs into native code. It knows nothing of filtering.

read      reader.py and its rules: a jaxpr becomes scalar nodes (graph.py, simplify.py, zeros.py)
place     schedule.py: dead nodes go, and the rest find their branch or loop
emit      llvm_kernel.py: LLVM's assembly, with a batch across vector lanes; c_source.py: C99
run       loops.py, primitive.py and ffi.py, inside an XLA program; functions.py, straight from Python
"""

from .backends import Backend, backend, set_default_backend
from .explanations import Explanation, LoopExplanation, explain
from .functions import NativeFunction, compile_function
from .graph import Unsupported
from .loops import as_kernel, kernels_are_on, map_rows, scan

__all__ = [
    "Backend",
    "Explanation",
    "LoopExplanation",
    "NativeFunction",
    "Unsupported",
    "as_kernel",
    "backend",
    "compile_function",
    "explain",
    "kernels_are_on",
    "map_rows",
    "scan",
    "set_default_backend",
]

"""Calls a kernel from an XLA program, through `jax.ffi` and the handler in `handler.ll`."""

import ctypes
import functools
import hashlib
import math
import sys
import threading
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .backends import attempting
from .host import Library, processor
from .llvm_kernel import KernelCode, kernel_code
from .plan import Plan

_HUGE_PAGES = 2**22 if sys.platform == "linux" else math.inf  # for a result of so many bytes

_ENTRY = """
define i64 @entry(i64 %frame) {{
  %handle = inttoptr i64 {handle} to i64 (i64, i64)*
  %kernel = ptrtoint void (i64, i64, i64, i64)* @kernel to i64
  %error = call i64 %handle(i64 %frame, i64 %kernel)
  ret i64 %error
}}"""

# XLA never forgets a target, and nothing tells when the last program that calls one has gone. So
# the code stays: one copy for each structure of model, whatever its numbers, rows and members.
_targets: dict[str, Library] = {}
_lock = threading.Lock()


@functools.cache
def _handler() -> Library:
    return Library(resources.files(__name__.rpartition(".")[0]).joinpath("handler.ll").read_text())


def _target(text: str) -> str:
    """The name says what the code is, so a program from JAX's persistent cache finds its own."""
    name = f"kalmax_{hashlib.sha256(f'{processor()}{text}'.encode()).hexdigest()[:32]}"
    with _lock:
        if name not in _targets:
            with attempting("compiling and loading its kernel"):
                library = Library(text + _ENTRY.format(handle=_handler().address("handle")))
                entry = ctypes.CFUNCTYPE(None)(library.address("entry"))
            with attempting("registering its kernel with XLA"):
                jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(entry), platform="cpu")
            _targets[name] = library
    return name


class LoadedKernel(NamedTuple):
    """A plan's code, and the name by which XLA knows it."""

    plan: Plan
    code: KernelCode
    target: str


def load_kernel(plan: Plan) -> LoadedKernel:
    """Raises `Unsupported` if it cannot be built, loaded or registered."""
    with attempting("building its kernel"):
        code = kernel_code(plan.schedule, plan.axes, plan.lanes)
        return LoadedKernel(plan, code, _target(code.text))


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def call_kernel(kernel: LoadedKernel, operands: Sequence[Any]) -> list[Any]:
    """The results of a plan's function, for every member."""
    plan, code, target = kernel
    results = plan.schedule.function.results
    batch = tuple(axis.size for axis in plan.axes)
    shapes = [((*x.shape, 2), np.uint32) if _is_key(x) else (x.shape, x.dtype) for x in results]
    kinds = [jax.ShapeDtypeStruct(batch + shape, dtype) for shape, dtype in shapes]
    kinds.append(jax.ShapeDtypeStruct((plan.threads, code.scratch // 64 + 1, 64), np.uint8))
    lengths = [x.size * x.dtype.itemsize for x in kinds]
    grain = max(1, plan.blocks // (8 * plan.threads))
    table = [plan.blocks, plan.threads, grain, lengths[-1] // plan.threads]
    table += [n if n >= _HUGE_PAGES else 0 for n in lengths] + code.sizes
    operands = [jax.random.key_data(x) if _is_key(x) else x for x in operands]
    words = np.array(table, np.int64).view(np.uint32)  # JAX may have 64-bit types turned off.
    *outputs, _ = jax.ffi.ffi_call(target, kinds)(*operands, words)
    wrapped = functools.partial(jax.random.wrap_key_data, impl="threefry2x32")
    return [wrapped(x) if _is_key(kind) else x for x, kind in zip(outputs, results, strict=True)]

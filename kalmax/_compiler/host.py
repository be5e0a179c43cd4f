"""The processor that kernels are made for, and LLVM's part in making and loading them."""

import ctypes
import ctypes.util
import functools
import math
import os
import platform
import re
import sys
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax

from .graph import Unsupported

_MACHINES = "x86_64", "aarch64", "arm64"
# The loader forgets to reserve room for its table of imported functions. This reserves a page.
_ROOM = "\n@room = global i64 1"
_lock = threading.RLock()


class Processor(NamedTuple):
    """A target, in LLVM's words."""

    triple: str
    name: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def vector_bytes(self) -> int:
        return 64 if self.has("avx512f") else 32 if self.has("avx2") else 16

    @property
    def has_fma(self) -> bool:
        return self.has("fma") or not self.triple.startswith("x86")


@functools.cache
def _binding() -> Any:
    try:
        import llvmlite
        from llvmlite import binding
    except (ImportError, OSError):
        return None
    version = tuple(map(int, re.findall(r"\d+", llvmlite.__version__)[:2]))
    if version < (0, 44):  # LLVM 14 miscompiles some comparisons of vectors of integers.
        return None
    if version < (0, 45):
        binding.initialize()
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


def llvm() -> Any:
    if sys.platform not in ("linux", "darwin") or platform.machine() not in _MACHINES:
        raise Unsupported("kernels need Linux or macOS, on x86-64 or 64-bit Arm")
    if (binding := _binding()) is None:
        raise Unsupported("llvmlite 0.44 or later is not installed")
    return binding


@functools.cache
def processor() -> Processor:
    binding = llvm()
    try:
        features = binding.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)


def cores() -> int:
    """How many threads this process may keep busy."""
    if given := os.environ.get("KALMAX_THREADS"):
        if not given.isdecimal() or int(given) < 1:
            raise ValueError(f"KALMAX_THREADS must be a positive integer; got {given!r}.")
        return int(given)
    count = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    # Nothing says whether the other processes of a job are on this machine, so assume so.
    return max(1, min(count, _quota() or count) // jax.process_count())


def _quota() -> int | None:
    """A container's limit."""
    try:
        time, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(time) / int(period))
    except (OSError, ValueError):
        return None


def _machine(target: Processor) -> Any:
    return (
        llvm()
        .Target.from_triple(target.triple)
        .create_target_machine(
            target.name,
            target.features,
            opt=2,
            reloc="pic",
            codemodel="small",
        )
    )


_generator = functools.cache(_machine)


def object_code(text: str, target: Processor) -> bytes:
    """A module in LLVM's assembly language, compiled. The graph has been optimised already."""
    with _lock, llvm().create_context() as context, llvm().parse_assembly(text, context) as module:
        module.triple = target.triple
        module.verify()
        return _generator(target).emit_object(module)


class Library:
    """A compiled module, whose code stays in memory for as long as this does."""

    def __init__(self, text: str) -> None:
        binding, target = llvm(), processor()
        with _lock:
            for name in re.findall(r"^declare \S+ @(\w+)\(", text, re.MULTILINE):
                binding.add_symbol(name, _address_in_c(name))
            # That memory manager puts code beside its constants, as the small code model needs.
            empty = binding.parse_assembly("")
            self.engine = binding.create_mcjit_compiler(empty, _machine(target), use_lmm=True)
            self.engine.remove_module(empty)
            self.engine.add_object_file(
                binding.ObjectFileRef.from_data(object_code(text + _ROOM, target))
            )
            self.engine.finalize_object()

    def address(self, name: str) -> int:
        return self.engine.get_function_address(name)


@functools.cache
def _address_in_c(name: str) -> int | None:
    """Of a function in the C library, or in its mathematical part."""
    function = getattr(ctypes.CDLL(None), name, None)
    function = function or getattr(ctypes.CDLL(ctypes.util.find_library("m")), name)
    return ctypes.cast(function, ctypes.c_void_p).value

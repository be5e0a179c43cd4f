"""The processor that kernels are made for, and LLVM's part in making and loading them."""

import ctypes
import ctypes.util
import functools
import platform
import re
import sys
import threading
from typing import Any, NamedTuple

from .backends import attempting
from .graph import Unsupported
from .symbols import imported_symbols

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
    with attempting("starting LLVM"):
        binding = _binding()
    if binding is None:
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


def _machine(target: Processor) -> Any:
    # A call in the small model reaches 128 MB on Arm and 2 GB on x86, and the C library may lie
    # further off. LLVM's loader bridges that gap in ELF. In Mach-O it aborts, or jumps astray.
    model = "large" if "apple" in target.triple else "small"
    kind = llvm().Target.from_triple(target.triple)
    return kind.create_target_machine(
        target.name, target.features, opt=2, reloc="pic", codemodel=model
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
        binding = llvm()
        target = processor()
        code = object_code(text + _ROOM, target)
        with _lock:
            # The loader aborts on a symbol that it cannot find. The text does not name them all,
            # since LLVM calls the library for what the processor has no instruction for.
            for symbol, name in imported_symbols(code):
                address = _address_in_c(name)
                binding.add_symbol(symbol, address)
                binding.add_symbol(name, address)  # On macOS it is looked up by this name.
            # That memory manager puts code beside its constants, as the small code model needs.
            empty = binding.parse_assembly("")
            self.engine = binding.create_mcjit_compiler(empty, _machine(target), use_lmm=True)
            self.engine.remove_module(empty)
            self.engine.add_object_file(binding.ObjectFileRef.from_data(code))
            self.engine.finalize_object()

    def address(self, name: str) -> int:
        address = self.engine.get_function_address(name)
        if not address:
            raise Unsupported(f"LLVM did not load the function {name}")
        return address


@functools.cache
def _address_in_c(name: str) -> int | None:
    """Of a function in the C library, or in its mathematical part."""
    function = getattr(ctypes.CDLL(None), name, None)
    function = function or getattr(ctypes.CDLL(ctypes.util.find_library("m")), name, None)
    if function is None:
        raise Unsupported(f"the C library has no function {name}")
    return ctypes.cast(function, ctypes.c_void_p).value

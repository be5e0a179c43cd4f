"""Everything that a plain function can read, so that it need not be traced to see that it is unchanged.

This only saves time. Whatever is not known here to be inert gives no snapshot, and is traced.
"""

import dis
import functools
import sys
import types
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

_MOST_VALUES, _MOST_BYTES = 500, 2**16
_ATOMS = type(None), bool, int, str, range
_LIBRARIES = "jax", "math", "numpy"
_BUILTINS = frozenset(
    "abs all any bool dict divmod enumerate float int isinstance len list map max min pow range "  # noqa: SIM905
    "reversed round slice sorted sum tuple zip ValueError TypeError".split()
)
# The ways in which those libraries reach state of their own, files, the clock or other modules.
_IMPURE = frozenset(
    "config ctypeslib datetime64 fromfile fromregex genfromtxt lib load loadtxt memmap random".split()  # noqa: SIM905
)


class _Unknown(Exception):
    pass


class _Same:
    """Equal only for the very same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def snapshot(functions: list[Any]) -> list[Hashable] | None:
    """Two that are equal trace alike. None if that cannot be told."""
    config: Any = jax.config
    seen, waiting = [config.jax_enable_x64, config.jax_default_matmul_precision], list(functions)
    try:
        while waiting and len(seen) < _MOST_VALUES:
            value = waiting.pop()
            own, held = _opened(value)
            seen.append((type(value), own, len(held)))
            waiting.extend(held)
    except (_Unknown, ValueError):  # The second comes from a variable that is not yet bound.
        return None
    return None if waiting else seen


def _opened(value: Any) -> tuple[Hashable, Any]:
    """What to compare of a value itself, and the values that it holds."""
    kind = type(value)
    if kind in _ATOMS:
        return value, ()
    if kind is float:
        return value.hex(), ()
    if kind in (tuple, list):
        return None, value
    if kind in (dict, types.SimpleNamespace):
        entries = value if kind is dict else vars(value)
        return None, [*entries, *entries.values()]
    if kind in (functools.partial, jax.tree_util.Partial):
        return None, [value.func, value.args, value.keywords, vars(value)]
    if kind is np.ndarray or isinstance(value, np.generic):
        if value.dtype.kind not in "biufc" or value.nbytes > _MOST_BYTES:
            raise _Unknown
        return (value.dtype, value.shape, value.tobytes()), ()
    if (isinstance(value, jax.Array) and not isinstance(value, Tracer)) or _is_library(value):
        return _Same(value), ()
    if kind is types.FunctionType:
        scope: Any = value.__globals__
        names = _globals_read(value.__code__)
        if names is None or any(name not in scope and name not in _BUILTINS for name in names):
            raise _Unknown
        closure: Any = value.__closure__ or ()
        cells = [cell.cell_contents for cell in closure]
        read = [scope.get(name, name) for name in names]
        own = [value.__defaults__, value.__kwdefaults__, vars(value)]
        return _Same(value.__code__), own + cells + read
    raise _Unknown


def _is_library(value: Any) -> bool:
    """Whether this is one of the libraries' modules, or a function that one of them defines."""
    if isinstance(value, types.ModuleType):
        parts = value.__name__.split(".")
        return parts[0] in _LIBRARIES and _IMPURE.isdisjoint(parts)
    if not callable(value):
        return False
    home, name = sys.modules.get(getattr(value, "__module__", "")), getattr(value, "__name__", "")
    return _is_library(home) and name not in _IMPURE and getattr(home, name, None) is value


@functools.lru_cache(maxsize=1024)
def _globals_read(code: types.CodeType) -> tuple[str, ...] | None:
    """None if the code may reach something by another way."""
    steps = list(dis.get_instructions(code))
    names = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    inner = [_globals_read(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    private = any(name.startswith("_") for name in set(code.co_names) - set(names))
    imports = any(step.opname == "IMPORT_NAME" for step in steps)
    if private or imports or None in inner or not _IMPURE.isdisjoint(code.co_names):
        return None
    return tuple(dict.fromkeys(names + [name for each in inner for name in each or ()]))

"""Whether a user wrote an indexing operation, and left it to JAX what happens past the end.

A trace cannot say: `table[i]` and `table.at[i].get(mode="clip")` are the same equation, and so are a
write with and without `mode="drop"`. The line that made the equation can.
"""

import contextlib
import dis
import functools
import os
import sys
from types import CodeType

from jax.extend.core import JaxprEqn

# `op` is a tracer's `[]`. JAX's other functions, such as `bincount`, overrun arrays on purpose.
_ENTRIES = frozenset(
    "__getitem__ op get set add subtract multiply divide power min max apply dynamic_slice "  # noqa: SIM905
    "dynamic_slice_in_dim dynamic_index_in_dim dynamic_update_slice dynamic_update_slice_in_dim "
    "dynamic_update_index_in_dim".split()
)
_LIBRARIES = "kalmax", "equinox", "diffrax", "lineax", "optimistix"
_CHOICES = frozenset({"mode", "fill_value"})


def is_unguarded(equation: JaxprEqn) -> bool:
    traceback = equation.source_info.traceback
    if traceback is None:
        return False
    entry = None
    for code, offset in zip(*traceback.raw_frames(), strict=True):  # The innermost comes first.
        if _is_within(code, "jax"):
            entry = code.co_name
        elif code.co_filename != contextlib.__file__:
            is_users = not any(_is_within(code, library) for library in _LIBRARIES)
            return is_users and entry in _ENTRIES and not _gives_mode(code, offset)
    return False


def _is_within(code: CodeType, package: str) -> bool:
    folders = getattr(sys.modules.get(package), "__path__", ())
    return any(code.co_filename.startswith(folder + os.sep) for folder in folders)


@functools.lru_cache(maxsize=1024)
def _gives_mode(code: CodeType, offset: int) -> bool:
    """Whether the call at this offset names a mode, or may do so through `**`."""
    steps = [step for step in dis.get_instructions(code) if step.offset <= offset]
    steps = [step for step in steps if step.opname not in ("PRECALL", "EXTENDED_ARG")]
    before, call = steps[-2:]
    if call.opname == "CALL_FUNCTION_EX":
        return True
    # The keywords' names are loaded just ahead of the call, in a way that depends on Python's version.
    if before.arg is not None and (before.opname == "KW_NAMES" or call.opname == "CALL_KW"):
        return not _CHOICES.isdisjoint(code.co_consts[before.arg])
    return False

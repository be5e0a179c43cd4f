"""The LLVM instruction for each of the graph's operations on numbers."""

from collections.abc import Sequence

import numpy as np

from .graph import Node
from .llvm_text import Writer, literal, type_name

# For floats, for signed integers, and for the rest. As in XLA, a product may fuse with the sum
# that reads it, and no other liberty is taken.
_BINARY = {
    **{op: (f"f{op} contract", op, op) for op in ("add", "sub", "mul")},
    **{op: (op,) * 3 for op in ("and", "or", "xor", "shl")},
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "shr": ("", "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
}
_INTRINSICS = {"abs": "fabs"} | {op: op for op in ("sqrt", "floor", "ceil", "rint", "fma")}


def operation(out: Writer, node: Node, operands: Sequence[str], lanes: int) -> str:
    """Write one operation. Its operands have this many lanes, but for a select's shared flag."""
    op, dtype, first = node.op, node.args[-1].dtype, operands[0]
    kind = type_name(dtype, lanes)
    if op in _BINARY:
        name = _BINARY[op]["fi".find(dtype.kind)]
        return out.value(f"{name} {kind} {first}, {operands[1]}")
    if op in _INTRINSICS:
        suffix = f"{f'v{lanes}' if lanes > 1 else ''}f{8 * dtype.itemsize}"
        return out.call(f"llvm.{_INTRINSICS[op]}.{suffix}", kind, operands)
    if op == "select":
        flags = type_name(node.args[0].dtype, lanes)
        return out.value(f"select {flags} {first}, {kind} {operands[1]}, {kind} {operands[2]}")
    if op == "neg":
        negation = f"fneg {kind}" if dtype.kind == "f" else f"sub {kind} zeroinitializer,"
        return out.value(f"{negation} {first}")
    if op == "not":
        return out.value(f"xor {kind} {first}, {literal(~dtype.type(0), lanes)}")
    if op == "call":
        return _library(out, node, operands, lanes)
    cast = "bitcast" if op == "bitcast" else _conversion(dtype, node.dtype)
    return out.value(f"{cast} {kind} {first} to {type_name(node.dtype, lanes)}")


def _conversion(old: np.dtype, new: np.dtype) -> str:
    wider = new.itemsize > old.itemsize or old.kind == "b"
    if old.kind == "f":
        return {"f": "fpext" if wider else "fptrunc", "i": "fptosi", "u": "fptoui"}[new.kind]
    if new.kind == "f":
        return "sitofp" if old.kind == "i" else "uitofp"
    if wider:
        return "sext" if old.kind == "i" else "zext"
    return "bitcast" if new.itemsize == old.itemsize else "trunc"


def _library(out: Writer, node: Node, operands: Sequence[str], lanes: int) -> str:
    """A function of math.h, one lane at a time."""
    dtype = node.dtype
    name, kind = node.value + "f" * (dtype.itemsize == 4), type_name(dtype)
    if lanes == 1:
        return out.call(name, kind, operands)
    each = ([out.lane(x, dtype, lanes, lane) for x in operands] for lane in range(lanes))
    return out.vector(dtype, [out.call(name, kind, own) for own in each])

"""Constant folding, and the identities that make the zeros and ones of a Jacobian vanish.

None of them changes a finite result, bar the sign of a zero. But `0 * x` and `0 / x` are taken to
be zero whatever `x` is, so a NaN reaches only the elements that truly depend on it. `zeros.py`
restores a sign where it matters.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .graph import Node


def _quotient(a: Any, b: Any) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


_FOLDS: dict[str, Callable[..., Any]] = {
    **{op: getattr(operator, op) for op in "add sub mul neg abs lt le eq ne xor".split()},  # noqa: SIM905
    **{op: getattr(np, op) for op in ("sqrt", "floor", "ceil", "rint")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert, "rem": np.fmod},
    **{"shl": operator.lshift, "shr": operator.rshift, "div": _quotient, "convert": lambda x: x},
}


def simplified(op: str, dtype: np.dtype, args: tuple[Node, ...], value: Any) -> Node | None:
    """A simpler node with the same value, if there is one. A commutative constant comes last."""
    first = args[0]
    if first.op == "constant" and all(arg.op == "constant" for arg in args):
        if op == "bitcast":
            return first.graph.constant(first.value.view(dtype), dtype)
        name = "float_power" if value == "pow" else value  # NumPy's `pow` takes x^0.5 for a root.
        if fold := _FOLDS.get(op) or (op == "call" and getattr(np, name, None)):
            with np.errstate(all="ignore"):
                return first.graph.constant(fold(*(arg.value for arg in args)), dtype)
    if op in ("convert", "bitcast"):
        undone = op == first.op == "bitcast" and first.args[0].dtype == dtype
        return first if first.dtype == dtype else first.args[0] if undone else None
    return _IDENTITIES[op](*args) if op in _IDENTITIES else None


def _is(node: Node, number: float) -> bool:
    return node.op == "constant" and bool(node.value == number)


def _add(a: Node, b: Node) -> Node | None:
    if _is(b, 0):
        return a
    return a - b.args[0] if b.op == "neg" else b - a.args[0] if a.op == "neg" else None


def _sub(a: Node, b: Node) -> Node | None:
    if _is(b, 0):
        return a
    return a + b.args[0] if b.op == "neg" else None


def _mul(a: Node, b: Node) -> Node | None:
    if b.op == "constant" and b.value in (0, 1, -1):
        return b if b.value == 0 else a if b.value == 1 else -a
    return -(a.args[0] * b) if a.op == "neg" else -(a * b.args[0]) if b.op == "neg" else None


def _div(a: Node, b: Node) -> Node | None:
    if _is(a, 0) or _is(b, 1):
        return a
    exact = b.op == "constant" and b.dtype.kind == "f" and 1e-30 < abs(b.value) < 1e30
    return a * (1 / b.value) if exact and abs(math.frexp(b.value)[0]) == 0.5 else None


def _and(a: Node, b: Node) -> Node | None:
    if b.op == "constant":
        return b if not b.value else a if not ~b.value else None
    if a is b:
        return a
    x, y = _zero_if_finite(a), _zero_if_finite(b)
    if x is None or y is None or x.dtype != y.dtype:
        return None
    a.graph.known["zero if finite", both := (x + y).eq(0)] = x + y
    return both


def _zero_if_finite(flag: Node) -> Node | None:
    """For a flag that says that numbers are finite, a sum that is zero if so, and else NaN.

    One more number then costs one multiply-add, in place of three operations.
    """
    if flag.op == "lt" and flag.args[0].op == "abs" and _is(flag.args[1], np.inf):
        x = flag.args[0].args[0]
        return x.graph.node("mul", x.dtype, (x, x.like(0.0)))
    return flag.graph.known.get(("zero if finite", flag))


def _or(a: Node, b: Node) -> Node | None:
    if b.op == "constant":
        return a if not b.value else b if not ~b.value else None
    return a if a is b else None


def _select(flag: Node, a: Node, b: Node) -> Node | None:
    def again(*args: Node) -> Node:
        return flag.graph.apply("select", a.dtype, *args)

    if flag.op == "constant":
        return a if flag.value else b
    if a is b or (_is(a, 0) and _is(b, 0)):
        return a
    if flag.op == "not":
        return again(flag.args[0], b, a)
    if a.op == "select" and a.args[0] is flag:
        return again(flag, a.args[1], b)
    if b.op == "select" and b.args[0] is flag:
        return again(flag, a, b.args[2])
    if a.dtype.kind == "b" and a.op == "constant":
        return flag | b if a.value else ~flag & b
    if a.dtype.kind == "b" and b.op == "constant":
        return ~flag | a if b.value else flag & a
    return None


def _eq(a: Node, b: Node) -> Node | None:
    """A status code is a select among constants, and asking for one needs only the flags."""
    if b.op != "constant" or a.dtype.kind == "f":
        return None
    if a.op == "convert" and a.args[0].dtype.kind == "b":
        return ~a.args[0] if b.value == 0 else a.args[0] & bool(b.value == 1)
    if a.op == "select" and "constant" in (a.args[1].op, a.args[2].op):
        flag, x, y = a.args
        if x.op != "select" and y.op != "select":
            return a.graph.apply("select", flag.dtype, flag, x.eq(b), y.eq(b))
    return None


def _inner(op: str) -> Callable[[Node], Node | None]:
    return lambda a: a.args[0] if a.op == op else None


def _unless_zero(a: Node, b: Node) -> Node | None:
    return a if _is(b, 0) else None


_IDENTITIES: dict[str, Callable[..., Node | None]] = {
    "add": _add,
    "sub": _sub,
    "mul": _mul,
    "div": _div,
    "and": _and,
    "or": _or,
    "select": _select,
    "eq": _eq,
    "ne": lambda a, b: None if a.dtype.kind == "f" else ~a.eq(b),
    "neg": _inner("neg"),
    "not": _inner("not"),
    "abs": lambda a: a if a.op == "abs" else abs(a.args[0]) if a.op == "neg" else None,
    **dict.fromkeys(("xor", "shl", "shr"), _unless_zero),
}

"""JAX's elementwise primitives on scalar nodes, with XLA's answers at the edges."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .graph import BOOL, Node, Unsupported, where


def _bits(x: Node, kind: str = "u") -> Node:
    return x.view(f"{kind}{x.dtype.itemsize}")


def is_finite(x: Node) -> Node:
    return abs(x) < np.inf


def copysign(x: Node, sign: Node) -> Node:
    return (_bits(abs(x)) | (_bits(sign) & _bits(x.like(-0.0)))).view(x.dtype)


def _extreme(greatest: bool, a: Node, b: Node) -> Node:
    """NaN wins, and of the two zeros the positive one is the greater."""
    if a.dtype == BOOL:
        return a | b if greatest else a & b
    if a.op == "constant":
        a, b = b, a
    loses = a < b if greatest else a > b
    if a.dtype.kind != "f":
        return where(loses, b, a)
    if b.op == "constant" and b.value == b.value:
        ties = b.value == 0 and np.signbit(b.value) != greatest
        return where((a <= b if greatest else a >= b) if ties else loses, b, a)
    tie = (_bits(a) & _bits(b) if greatest else _bits(a) | _bits(b)).view(a.dtype)
    return where(a.eq(b), tie, where(loses | b.ne(b), b, a))


maximum, minimum = functools.partial(_extreme, True), functools.partial(_extreme, False)


def clamp(low: Node, x: Node, high: Node) -> Node:
    return minimum(maximum(x, low), high)


def converted(x: Node, dtype: np.dtype) -> Node:
    """A float saturates as an integer, and NaN becomes zero."""
    if dtype == BOOL and x.dtype != BOOL:
        return x.ne(0)
    if x.dtype.kind != "f" or dtype.kind == "f":
        return x.astype(dtype)
    limits = np.iinfo(dtype)
    low, high = x <= float(limits.min), x >= float(limits.max + 1)
    inside = where(low | high | x.ne(x), 0, x).astype(dtype)
    return where(low, limits.min, where(high, limits.max, inside))


def _divisor(a: Node, b: Node) -> Node:
    overflows = a.eq(np.iinfo(a.dtype).min) & b.eq(-1) if a.dtype.kind == "i" else False
    return where(b.eq(0) | overflows, 1, b)


def _div(a: Node, b: Node) -> Node:
    return a / b if a.dtype.kind == "f" else where(b.eq(0), ~a.like(0), a / _divisor(a, b))


def integer_rem(a: Node, b: Node) -> Node:
    return where(b.eq(0), a, a.then("rem", _divisor(a, b)))


def _shift(op: str, kind: str, x: Node, by: Node) -> Node:
    """A shift by the whole width or more leaves only the fill."""
    last = 8 * x.dtype.itemsize - 1
    fits = _bits(by) <= last
    moved = _bits(x, kind).then(op, _bits(where(fits, by, last), kind)).view(x.dtype)
    return moved if kind == "i" else where(fits, moved, 0)


def _abs(x: Node) -> Node:
    return abs(x) if x.dtype.kind == "f" else where(x < 0, -x, x)


def _sign(x: Node) -> Node:
    return where(x > 0, 1, where(x < 0, -x.like(1), x))


def truncated(x: Node) -> Node:
    return copysign(abs(x).then("floor"), x)


def _round(x: Node, rounding_method: int) -> Node:
    if rounding_method:
        return x.then("rint")
    whole = abs(x).then("floor")
    return copysign(where(abs(x) - whole >= 0.5, whole + 1, whole), x)


def integer_pow(x: Node, y: int) -> Node:
    if y <= 1:
        return 1 / integer_pow(x, -y) if y < 0 else x if y else x.like(1)
    rest = integer_pow(x * x, y // 2)
    return x * rest if y % 2 else rest


def _select_n(which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return where(which, cases[-1], cases[0])
    chosen = cases[0]
    for position, case in enumerate(cases[1:], 1):
        chosen = where(which >= position, case, chosen)
    return chosen


def _ordered(compare: Callable[[Any, Any], Any]) -> Callable[[Node, Node], Node]:
    def apply(a: Node, b: Node) -> Node:
        return compare(a.astype(np.uint8), b.astype(np.uint8)) if a.dtype == BOOL else compare(a, b)

    return apply


def sortable(x: Node) -> Node:
    """An integer in IEEE's total order, in which NaN and both zeros have places."""
    if x.dtype.kind != "f":
        return x.astype(np.uint8) if x.dtype == BOOL else x
    bits = _bits(x, "i")
    return where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def _bitcast(x: Node, new_dtype: np.dtype) -> Node:
    if x.dtype.itemsize != np.dtype(new_dtype).itemsize:
        raise Unsupported("it uses a bitcast between types of different widths")
    return x.view(new_dtype)


# Each function, and then the primitive's parameters that it takes.
ARITHMETIC: dict[str, tuple[Any, ...]] = {
    **{name: (getattr(operator, name),) for name in ("add", "sub", "mul", "neg", "xor")},
    **{name: (_ordered(getattr(operator, name)),) for name in ("lt", "le", "gt", "ge")},
    **{name: (operator.methodcaller("then", name),) for name in ("sqrt", "floor", "ceil", "not")},
    "add_any": (operator.add,),
    "and": (operator.and_,),
    "or": (operator.or_,),
    "eq": (Node.eq,),
    "ne": (Node.ne,),
    "eq_to": (lambda a, b: sortable(a).eq(sortable(b)),),
    "lt_to": (lambda a, b: sortable(a) < sortable(b),),
    "le_to": (lambda a, b: sortable(a) <= sortable(b),),
    "div": (_div,),
    "abs": (_abs,),
    "sign": (_sign,),
    "max": (maximum,),
    "min": (minimum,),
    "clamp": (clamp,),
    "is_finite": (is_finite,),
    "select_n": (_select_n,),
    "square": (lambda x: x * x,),
    "one_minus_square": (lambda x: (1 - x) * (1 + x),),
    "fma": (lambda a, b, c: a.then("fma", b, c),),
    "rsqrt": (lambda x: 1 / x.then("sqrt"),),
    "round": (_round, "rounding_method"),
    "integer_pow": (integer_pow, "y"),
    "convert_element_type": (lambda x, dtype: converted(x, np.dtype(dtype)), "new_dtype"),
    "bitcast_convert_type": (_bitcast, "new_dtype"),
    "shift_left": (functools.partial(_shift, "shl", "u"),),
    "shift_right_logical": (functools.partial(_shift, "shr", "u"),),
    "shift_right_arithmetic": (functools.partial(_shift, "shr", "i"),),
}

"""The C99 expression for each of the graph's operations on numbers."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .graph import BOOL, Node

COMPARISONS = {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%"}
_BITWISE = {"and": "&", "or": "|", "xor": "^", "shl": "<<", "shr": ">>"}
_LOGICAL = {"and": "&&", "or": "||", "xor": "^"}
_LIBRARY = {"abs": "fabs", "rem": "fmod"} | {x: x for x in ("sqrt", "floor", "ceil", "rint", "fma")}


class Binding(enum.IntEnum):
    """How loosely an expression holds together. Compilers want brackets round all the loosest."""

    ATOM = 0
    PREFIX = 1
    PRODUCT = 2
    SUM = 3
    LOOSE = 4


class Expression(NamedTuple):
    text: str
    binding: Binding = Binding.ATOM

    def within(self, loosest: int) -> str:
        return self.text if self.binding <= loosest else f"({self.text})"


def type_name(dtype: np.dtype) -> str:
    """A flag is a byte that holds 0 or 1."""
    if dtype.kind == "f":
        return "float" if dtype.itemsize == 4 else "double"
    return f"{'int' if dtype.kind == 'i' else 'uint'}{8 * dtype.itemsize}_t"


def literal(value: np.generic) -> str:
    """The shortest text that C reads back as this very number."""
    dtype, number = value.dtype, value.item()
    if dtype.kind == "f":
        if np.isfinite(value):
            digits = np.format_float_scientific(value, trim="-")  # pyright: ignore
            return repr(float(digits)) + "f" * (dtype.itemsize == 4)
        name = "NAN" if np.isnan(value) else "-" * (number < 0) + "INFINITY"
        return name if dtype.itemsize == 4 else f"(double){name}"
    if dtype.kind == "i" and number == -(2 ** (8 * dtype.itemsize - 1)):
        return f"INT{8 * dtype.itemsize}_MIN"
    return f"{number:d}" + "u" * (dtype.kind == "u" and dtype.itemsize >= 4)


def constant(node: Node) -> Expression:
    text = literal(node.value)
    return Expression(text, Binding.PREFIX if text[0] in "-(" else Binding.ATOM)


def operation(node: Node, operands: Sequence[Expression]) -> Expression:
    op, dtype, first = node.op, node.args[-1].dtype, operands[0]
    if op == "select":
        flag, a, b = (x.within(Binding.SUM) for x in operands)
        return Expression(f"{flag} ? {a} : {b}", Binding.LOOSE)
    if op == "bitcast" and "f" in (dtype.kind, node.dtype.kind):
        union = f"union {{ {type_name(dtype)} from; {type_name(node.dtype)} to; }}"
        return Expression(f"({union}){{{first.text}}}.to", Binding.PREFIX)
    if op in ("convert", "bitcast"):
        return _cast(node.dtype, first)
    if op in COMPARISONS:
        return _comparison(node, *operands)
    if dtype == BOOL:
        return _prefix("!", first) if op == "not" else _loose(_LOGICAL[op], first, operands[1])
    return _real(node, operands) if dtype.kind == "f" else _integer(node, operands)


def _prefix(symbol: str, x: Expression) -> Expression:
    return Expression(symbol + x.within(Binding.ATOM), Binding.PREFIX)


def _cast(dtype: np.dtype, x: Expression) -> Expression:
    return _prefix(f"({type_name(dtype)})", x)


def _loose(symbol: str, a: Expression, b: Expression, loosest: int = Binding.ATOM) -> Expression:
    return Expression(f"{a.within(loosest)} {symbol} {b.within(loosest)}", Binding.LOOSE)


def _comparison(node: Node, a: Expression, b: Expression) -> Expression:
    if (answer := _foregone(node)) is not None:  # Compilers would warn of it.
        return Expression(f"((void){a.within(Binding.ATOM)}, (void){b.text}, {answer:d})")
    loosest = Binding.ATOM if node.args[0].dtype == BOOL else Binding.SUM
    return _loose(COMPARISONS[node.op], a, b, loosest)


def _foregone(node: Node) -> bool | None:
    """The answer of a comparison of integers, if their values cannot change it."""
    a, b = node.args
    if a.dtype.kind == "f":
        return None
    if a is b:
        return node.op in ("le", "eq")
    if node.op in ("eq", "ne"):
        return None
    limits = np.iinfo(a.dtype)
    low, high = ((x.value,) * 2 if x.op == "constant" else (limits.min, limits.max) for x in (a, b))
    answers = {bool(x < y if node.op == "lt" else x <= y) for x in low for y in high}
    return answers.pop() if len(answers) == 1 else None


def _real(node: Node, operands: Sequence[Expression]) -> Expression:
    if node.op == "call" or node.op in _LIBRARY:
        name = (node.value or _LIBRARY[node.op]) + "f" * (node.dtype.itemsize == 4)
        return Expression(f"{name}({', '.join(x.text for x in operands)})")
    if node.op == "neg":
        return _prefix("-", operands[0])
    (a, b), own = operands, Binding.SUM if node.op in ("add", "sub") else Binding.PRODUCT
    return Expression(f"{a.within(own)} {_ARITHMETIC[node.op]} {b.within(own - 1)}", own)


def _integer(node: Node, operands: Sequence[Expression]) -> Expression:
    """What may overflow is done without a sign, and too wide to be promoted to `int`."""
    op, dtype = node.op, node.dtype
    wraps = op in ("add", "sub", "mul", "neg", "shl", "not")
    working = np.dtype(f"u{max(4, dtype.itemsize)}") if wraps else dtype
    # A literal has no width of its own, which matters on the left of a shift.
    operands = [
        _cast(working, x) if working != dtype or (i == 0 and arg.op == "constant") else x
        for i, (arg, x) in enumerate(zip(node.args, operands, strict=True))
    ]
    if op in ("neg", "not"):
        result = _prefix("0u - " if op == "neg" else "~", operands[0])
    else:
        result = _loose((_ARITHMETIC | _BITWISE)[op], operands[0], operands[1], Binding.PREFIX)
    result = result._replace(binding=Binding.LOOSE)
    return result if working == dtype and dtype.itemsize >= 4 else _cast(dtype, result)

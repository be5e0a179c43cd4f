"""Rules for the primitives that act on each element alone."""

import functools
from typing import Any

from .arithmetic import ARITHMETIC, converted, integer_rem, is_finite
from .arrays import Dense, Value, each
from .graph import F64, Node, where
from .rules import Equation, rule

_LIBRARY = "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf erfc"
_LIBRARY += " exp exp2 expm1 log log1p nextafter"


@rule(*ARITHMETIC.keys() - {"select_n"})
def _arithmetic(e: Equation, *operands: Dense) -> Dense:
    function, *names = ARITHMETIC[e.name]
    settings = [e.params[name] for name in names]
    return each((lambda *x: function(*x, *settings)) if names else function, *operands)


@rule(*_LIBRARY.split())
def _library(e: Equation, *operands: Dense) -> Dense:
    if e.name == "nextafter":  # It must not go through a wider type.
        return each(lambda x, y: x.call(e.name, y), *operands)
    return each(functools.partial(e.library, e.name), *operands)


@rule("cbrt")
def _cbrt(e: Equation, values: Dense) -> Dense:
    """A step of Newton's method mends glibc's root, which can be 3 ulp out."""

    def root(x: Node) -> Node:
        y = e.library("cbrt", x)
        if x.dtype != F64:
            return y
        return where(is_finite(x) & x.ne(0), y + (x / (y * y) - y) / 3, y)

    return each(root, values)


@rule("logistic")
def _logistic(e: Equation, x: Dense) -> Dense:
    return each(lambda x: 1 / (1 + e.library("exp", -x)), x)


@rule("rem")
def _rem(e: Equation, *operands: Dense) -> Dense:
    real = e.dtype.kind == "f"
    return each(functools.partial(e.library, "fmod") if real else integer_rem, *operands)


@rule("pow")
def _pow(e: Equation, *operands: Dense) -> Dense:
    def power(x: Node, y: Node) -> Node:
        if y.op == "constant" and y.value in (1, 2):
            return x if y.value == 1 else x * x
        return e.library("pow", x, converted(y, x.dtype))

    return each(power, *operands)


@rule(
    *("copy", "stop_gradient", "name", "random_clone", "pvary", "mesh_cast", "reshard"), lazy=True
)
@rule("materialize", "with_value", "batched_first", "reverse_only", "exit", "by_mode", lazy=True)
def _first_operand(e: Equation, x: Value, *_: Any) -> Value:
    return x


@rule("orthogonal_factors", "lower_inverse", lazy=True)
def _all_but_the_first(e: Equation, x: Value, *values: Value) -> list[Value]:
    return list(values)


@rule("optimization_barrier", "device_put", "entry", lazy=True)
def _all_operands(e: Equation, *operands: Value) -> list[Value]:
    return list(operands)

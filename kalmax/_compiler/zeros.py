"""What zeros do on XLA, where that decides a result: their signs, and their products with NaN.

`simplify.py` drops a constant zero from a sum and lets it annihilate a product, and takes the two
zeros for one in a select. Each may change the sign of a zero. Few operations can tell. Those that
can, such as `atan2` and division, have their operands worked out again without those liberties. All
else reads the simpler nodes, and costs no more.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .arrays import Dense, Value, each
from .graph import Node, where
from .rules import RULES, Equation

# Which operands each primitive tells the two zeros apart in.
_TELLING = {
    **dict.fromkeys(("atan2", "eq_to", "lt_to", "le_to"), (0, 1)),
    **dict.fromkeys(("bitcast_convert_type", "top_k"), (0,)),
}
# In these, the sign only chooses between the two infinities.
_POLES = {"div": (1,), **dict.fromkeys(("rsqrt", "pow", "integer_pow"), (0,))}
# The signs of these results are taken as they are, since XLA's depend on the order of the terms.
_SETTLED = frozenset({"small_product", "cholesky", "triangular_solve", "lu"})
# The sign of a zero operand does not reach these results.
_BLIND = frozenset({"abs", "square", "cos", "cosh", "acos", "exp", "exp2", "log", "logistic"})
_SUMS = frozenset({"reduce_sum", "cumsum", "dot_general"})
_RESHAPES = frozenset({"reshape", "squeeze", "broadcast_in_dim"})
_REARRANGING = _RESHAPES | {"dynamic_slice", "gather"}


def _is_zero(node: Node) -> bool:
    return node.op == "constant" and node.dtype.kind == "f" and not node.value


def _all_zeros(x: Dense) -> bool:
    return all(map(_is_zero, x.flat))


def _selected_as_written(flag: Node, if_not: Node, if_set: Node) -> Node:
    """A select that tells the two zeros apart."""
    if if_set is if_not or flag.op == "constant" or not (_is_zero(if_set) and _is_zero(if_not)):
        return where(flag, if_set, if_not)
    return flag.graph.node("select", if_set.dtype, (flag, if_set, if_not))


def _is_two_way_select(e: Equation, operands: Sequence[Any]) -> bool:
    if e.name != "select_n" or len(operands) != 3:
        return False
    return all(flag.dtype.kind == "b" for flag in operands[0].flat)


def _as_written(op: str, *operands: Dense) -> Dense:
    """An operation on each element, in which a constant zero counts as any other number would."""

    def one(a: Node, b: Node) -> Node:
        if (a.op == b.op == "constant") or not (_is_zero(a) or _is_zero(b)):
            return a.then(op, b)
        return a.graph.node(op, a.dtype, (a, b))

    return each(one, *operands)


class _Source(NamedTuple):
    """The equation that made some values. It keeps them alive, so that their `id`s stay theirs."""

    equation: Equation
    operands: Sequence[Value]
    results: Sequence[Value]


class Sources:
    """Where each array of a program came from."""

    def __init__(self) -> None:
        self._sources: dict[int, _Source] = {}
        self._signed: dict[int, Value] = {}

    def note(self, e: Equation, operands: Sequence[Value], results: Sequence[Value]) -> None:
        # A call's own equations have been noted. A loop or a branch would have to run twice.
        lazy = RULES[e.name][1] and e.name not in _REARRANGING
        if lazy or e.name in _SETTLED or e.name in _BLIND:
            return
        source = _Source(e, operands, results)
        for x in results:
            if isinstance(x, np.ndarray) and not any(x is operand for operand in operands):
                self._sources.setdefault(id(x), source)

    def apply(self, e: Equation, operands: Sequence[Any]) -> Value | list[Value]:
        """The equation's rule, except where a zero was written on purpose, or may meet NaN."""
        # A choice between nothing but zeros, as in `copysign(0., x)`, can only be about the sign.
        if _is_two_way_select(e, operands) and all(map(_all_zeros, operands[1:])):
            return each(_selected_as_written, *operands)
        if e.name in ("mul", "div") and e.dtype.kind == "f":
            masked = self._masked(e, *operands)
            if masked is not None:
                return masked
            # Whoever writes `0 * x` with a bare zero may want the NaN that it can give.
            if any(not x.shape and _is_zero(x.item()) for x in operands):
                return _as_written(e.name, *operands)
        return RULES[e.name][0](e, *operands)

    def _masked(self, e: Equation, a: Dense, b: Dense) -> Dense | None:
        """XLA takes `flag * x` for a select, unless the flag is broadcast."""
        # It takes a division by a root or a power for a product.
        if e.name == "div" and not all(map(_is_power, b.flat)):
            return None
        for flags in [a, b] if e.name == "mul" else [a]:
            if flags.size == math.prod(e.shape) and self._is_flag(flags):
                other = b if flags is a else a
                factors = other if e.name == "mul" else each(lambda x: 1 / x, other)
                return each(lambda flag, x: where(_as_flag(flag), x, 0), flags, factors)
        return None

    def _is_flag(self, x: Value) -> bool:
        """Whether these numbers were converted from as many booleans."""
        while id(x) in self._sources:
            e, operands, _ = self._sources[id(x)]
            if not operands or math.prod(operands[0].shape) != math.prod(x.shape):
                return False
            x = operands[0]
            if e.name == "convert_element_type":
                return isinstance(x, np.ndarray) and x.size > 0 and x.flat[0].dtype.kind == "b"
            if e.name not in _RESHAPES:
                return False
        return False

    def operands_for(self, e: Equation, operands: Sequence[Value]) -> list[Value]:
        """The operands, with the true signs of zeros in those whose signs `e` can tell."""
        restored = list(operands)
        for i in _TELLING.get(e.name, ()):
            restored[i] = self._with_signs(operands[i])
        for i in _POLES.get(e.name, ()):
            signed = self._with_signs(operands[i])
            if signed is not operands[i]:
                restored[i] = each(_at_pole, np.asarray(operands[i]), np.asarray(signed))
        return restored

    def _with_signs(self, value: Value) -> Value:
        def unsettled(x: Value) -> bool:
            if id(x) not in self._sources or id(x) in self._signed:
                return False
            return isinstance(x, np.ndarray) and x.size > 0 and x.flat[0].dtype.kind == "f"

        pending = [value]  # Recursion would overflow on a long program.
        while pending:
            if not unsettled(pending[-1]):
                pending.pop()
                continue
            e, operands, results = self._sources[id(pending[-1])]
            # A sum that starts from zero does not depend on the signs of its terms.
            needed = [] if e.name in _SUMS else list(filter(unsettled, operands))
            if needed:
                pending += needed
                continue
            signed = [self._signed.get(id(x), x) for x in operands]
            for old, new in zip(results, self._again(e, operands, signed, results), strict=True):
                self._signed[id(old)] = old if _same(old, new) else new
        return self._signed.get(id(value), value)

    def _again(
        self,
        e: Equation,
        operands: Sequence[Value],
        signed: Sequence[Value],
        results: Sequence[Value],
    ) -> Sequence[Value]:
        """An equation's results as XLA has them, from operands whose zeros have their true signs."""
        arrays = [x for x in signed if isinstance(x, np.ndarray)]
        if e.name in _SUMS:
            total = np.asarray(results[0])
            single = e.name != "cumsum" and all(x.size <= total.size for x in arrays)
            return results if single else [_as_written("add", total, e.full(0))]
        if e.name in ("add", "add_any", "sub"):
            # XLA too drops an operand that is constant zeros throughout.
            droppable = arrays[1:] if e.name == "sub" else arrays
            if not any(_all_zeros(x) for x in droppable):
                return [_as_written(e.name.removesuffix("_any"), *arrays)]
        if _is_two_way_select(e, signed):
            # The rule groups selects into a branch, so its own nodes are kept wherever they serve.
            def chosen(old: Node, *operands: Node) -> Node:
                return _selected_as_written(*operands) if _is_zero(old) else old

            if all(x is y for x, y in zip(operands, signed, strict=True)):
                return [each(chosen, np.asarray(results[0]), *arrays)]
            return [each(_selected_as_written, *arrays)]
        if e.name in ("mul", "div") and self._masked(e, *arrays) is None:
            return [_as_written(e.name, *arrays)]
        if all(x is y for x, y in zip(operands, signed, strict=True)):
            return results
        values = self.apply(e, signed)
        return values if isinstance(values, list) else [values]


def _is_power(x: Node) -> bool:
    return x.op == "sqrt" or (x.op == "call" and x.value == "pow")


def _as_flag(x: Node) -> Node:
    """The boolean that a number was converted from."""
    return x.args[0] if x.op == "convert" else x.ne(0)


def _at_pole(simple: Node, signed: Node) -> Node:
    """The signed divisor, if the simple one is a constant zero, or has only had one dropped.

    Every pivot of a factorisation lies downstream of some dropped zero, and would be computed twice.
    """
    dropped = signed.op in ("add", "sub") and simple in signed.args
    return signed if dropped or _is_zero(simple) else simple


def _same(a: Value, b: Value) -> bool:
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return all(x is y for x, y in zip(a.flat, b.flat, strict=True))
    return a is b

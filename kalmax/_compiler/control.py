"""Rules for calls, branches and loops."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core.primitives import scan_p, while_p

from .._jax.dependence import CALLS, scan_parts
from .._jax.tangents import uses_primitive
from .arithmetic import ARITHMETIC
from .arrays import Dense, Stacked, Value, array_of, constants, dense, each, has_rows, row_of
from .graph import BOOL, INDEX, Loop, Node, Unsupported, as_assumed, branch, where, where_all
from .rules import Equation, rule

# A loop within a loop is written out, unless it has more turns than this, or a turn has more nodes.
_UNROLLED, _LONG_TURN = 32, 1500
# A select of so many elements on one flag is read as a branch.
_GROUPED = 9


def _flat(e: Equation, values: Sequence[Value]) -> list[Node]:
    return [node for value in values for node in dense(e.graph, value).flat]


def _shaped(nodes: Sequence[Node], like: Sequence[Any]) -> list[Value]:
    rest = iter(nodes)
    return [array_of(itertools.islice(rest, int(np.prod(x.shape))), x.shape) for x in like]


@rule(*CALLS, lazy=True)
def _call(e: Equation, *operands: Value) -> list[Value]:
    return e.read(e.params[CALLS[e.name]], operands)


@rule("call_hi_primitive", lazy=True)
def _composite(e: Equation, *operands: Value) -> list[Value]:
    composite = e.params["_prim"]
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), composite.in_avals)
    return e.read(jax.make_jaxpr(composite.expand)(*shapes), operands)


@rule("platform_index")
def _platform(e: Equation) -> Dense:
    names = e.params["platforms"]
    own = [i for i, group in enumerate(names) if group is not None and "cpu" in group]
    return constants(e.graph, own[0] if own else names.index(None), e.dtype)


@rule("cond", lazy=True)
def _cond(e: Equation, which: Value, *operands: Value) -> list[Value]:
    index, sides = dense(e.graph, which).item(), e.params["branches"]
    if index.op == "constant":
        return e.read(sides[index.value if 0 <= index.value < len(sides) else -1], operands)
    flags = [index.eq(position) for position in range(len(sides) - 1)]

    def side(position: int) -> list[Node]:
        with e.graph.assuming({flag: k == position for k, flag in enumerate(flags)}):
            own = [each(as_assumed, x) if isinstance(x, np.ndarray) else x for x in operands]
            return _flat(e, e.read(sides[position], own))

    chosen = side(len(flags))
    for position, flag in reversed(list(enumerate(flags))):
        chosen = branch(flag, side(position), chosen)
    return _shaped(chosen, e.results)


@rule("select_n")
def _select(e: Equation, which: Dense, *cases: Dense) -> Dense:
    flags = set(which.flat)
    if cases[0].size < _GROUPED or len(cases) != 2 or len(flags) > 1 or which.flat[0].dtype != BOOL:
        return each(*ARITHMETIC[e.name], which, *cases)
    return array_of(where_all(flags.pop(), [*cases[1].flat], [*cases[0].flat]), e.shape)


@rule("while", lazy=True)
def _while(e: Equation, *operands: Value) -> list[Value]:
    """Under `vmap` the condition has a flag for each member, along the first axes of every carry."""
    tested = e.params["cond_nconsts"]
    fixed = tested + e.params["body_nconsts"]
    condition = e.params["cond_jaxpr"]
    members = condition.out_avals[0]

    def flagged(state: Sequence[Value]) -> list[Node]:
        """Whether any member goes on, whether each does, and the state."""
        flags = _flat(e, e.read(condition, [*operands[:tested], *state]))
        going = functools.reduce(operator.or_, flags, e.graph.constant(False, BOOL))
        return [going, *flags, *_flat(e, state)]

    def held(flags: Value, new: Value, old: Value) -> Value:
        """A member that has finished keeps its values."""
        own = dense(e.graph, flags).reshape(flags.shape + (1,) * (len(old.shape) - members.ndim))
        return each(where, own, dense(e.graph, new), dense(e.graph, old))

    loop = Loop(e.graph, flagged(operands[fixed:]), None)
    flags, *state = _shaped(loop.carries[1:], [members, *e.results])
    ends = e.read(e.params["body_jaxpr"], [*operands[tested:fixed], *state])
    if members.size > 1:
        ends = [held(flags, new, old) for new, old in zip(ends, state, strict=True)]
    return _shaped(loop.close(flagged(ends))[1 + members.size :], e.results)


@rule("scan", lazy=True)
def _scan(e: Equation, *operands: Value) -> list[Value]:
    body, length, reverse = (e.params[name] for name in ("jaxpr", "length", "reverse"))
    if not isinstance(length, int | np.integer):
        raise Unsupported("its length is symbolic")
    carried = scan_parts(body, operands, e.results)
    fixed, state, items = operands[: carried.start], operands[carried], operands[carried.stop :]
    count = len(state)

    def turn(state: Sequence[Value], row: Node) -> tuple[list[Value], list[Dense]]:
        results = e.read(body, [*fixed, *state, *(row_of(x, row) for x in items)])
        return results[:count], [dense(e.graph, x) for x in results[count:]]

    short = e.graph.depth and length <= _UNROLLED
    if not length or (short and not uses_primitive(body, scan_p, while_p)):
        stacks, ends = [np.empty(x.shape, object) for x in e.results[count:]], state
        for row in range(length)[:: -1 if reverse else 1]:
            before = e.graph.made
            ends, outputs = turn(ends, e.graph.constant(row, INDEX))
            for stack, output in zip(stacks, outputs, strict=True):
                stack[row, ...] = output
            if length > 1 and e.graph.made - before > _LONG_TURN:
                break
        else:
            return [*ends, *stacks]

    if e.graph.depth and not all(map(has_rows, items)):
        e.graph.most_picked = max(e.graph.most_picked, int(length))
    loop = Loop(e.graph, _flat(e, state), int(length), reverse)
    ends, outputs = turn(_shaped(loop.carries, state), loop.index)
    last = loop.close(_flat(e, ends), _flat(e, outputs))
    return [*_shaped(last, state), *(Stacked(loop, x, (int(length), *x.shape)) for x in outputs)]

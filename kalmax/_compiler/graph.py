"""The scalar graph: pure operations on single numbers, with branches and loops.

A node says what is computed and never where: `schedule.py` places it. Equal nodes are one node.

| `op` | `args` | `value` |
|---|---|---|
| `constant` | | the number |
| `load` | an offset, in elements | the argument's position, and a further constant offset |
| `add sub mul div rem neg abs sqrt floor ceil rint fma` | numbers of its type | |
| `lt le eq ne` | two of one type | |
| `and or xor not shl shr` | booleans or integers; `shr` extends a signed type's sign | |
| `select` | a flag, the value if it is set, the value if not | |
| `convert bitcast` | one of another type | |
| `call` | floats | a function of C's math.h, by its name for doubles |
| `branch`, `loop` | see `Branch` and `Loop` | |
| `index`, `carry` | | the loop; the loop and a position |
| `result` | a branch or a loop | a position |
| `recall` | a loop, and one of its rows | the node whose value at that row is wanted |

Integers wrap. No integer `div`, `rem`, shift or conversion is given operands that C leaves undefined.
"""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

BOOL, INDEX, F64 = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)

Operand: TypeAlias = "Node | float"
Simplifier: TypeAlias = "Callable[[str, np.dtype, tuple[Node, ...], Any], Node | None]"
"""From an operation's `op`, `dtype`, `args` and `value`, a simpler node if there is one."""

_COMMUTATIVE = frozenset({"add", "mul", "and", "or", "xor", "eq", "ne"})


class Unsupported(Exception):
    """There can be no kernel. The message completes "it stays on XLA because ..."."""


def _operator(op: str, swapped: bool = False, flag: bool = False) -> Callable[..., "Node"]:
    def apply(self: "Node", other: Operand) -> "Node":
        pair = (self.like(other), self) if swapped else (self, self.like(other))
        return self.graph.apply(op, BOOL if flag else self.dtype, *pair)

    return apply


class Node:
    """One number. Python's operators build new nodes, except that `==` is identity: use `eq`."""

    __slots__ = ("args", "dtype", "graph", "loops", "number", "op", "value")

    def __init__(
        self, graph: "Graph", op: str, dtype: np.dtype, args: Sequence["Node"], value: Any = None
    ) -> None:
        self.graph, self.op, self.dtype, self.args, self.value = graph, op, dtype, args, value
        self.number = graph.next_number()  # It is greater than those of the nodes that it needs.
        self.loops = 0  # a bit for the depth of each enclosing loop on whose turn it depends
        for arg in args:
            self.loops |= arg.loops

    def like(self, x: Operand) -> "Node":
        return x if isinstance(x, Node) else self.graph.constant(x, self.dtype)

    def then(self, op: str, *others: Operand) -> "Node":
        """An operation of the same type, with this as its first operand."""
        return self.graph.apply(op, self.dtype, self, *map(self.like, others))

    def call(self, name: str, *others: "Node") -> "Node":
        return self.graph.apply("call", self.dtype, self, *others, value=name)

    def astype(self, dtype: Any) -> "Node":
        return self.graph.apply("convert", np.dtype(dtype), self)

    def view(self, dtype: Any) -> "Node":
        return self.graph.apply("bitcast", np.dtype(dtype), self)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("shr")
    __lt__, __gt__ = _operator("lt", flag=True), _operator("lt", True, True)
    __le__, __ge__ = _operator("le", flag=True), _operator("le", True, True)
    eq, ne = _operator("eq", flag=True), _operator("ne", flag=True)

    def __neg__(self) -> "Node":
        return self.then("neg")

    def __abs__(self) -> "Node":
        return self.then("abs")

    def __invert__(self) -> "Node":
        return self.then("not")

    def __bool__(self) -> bool:
        raise TypeError("A node has no truth value until the kernel runs.")


def where(flag: Node, a: Operand, b: Operand) -> Node:
    """`a` if the flag is set, and else `b`. One of the two must be a node."""
    typed: Any = a if isinstance(a, Node) else b
    return flag.graph.apply("select", typed.dtype, flag, typed.like(a), typed.like(b))


class Branch(Node):
    """Selects that share the flag `args[0]`. What only one side needs runs only on that side."""

    __slots__ = ("sides",)

    def __init__(self, flag: Node, if_set: Sequence[Node], if_not: Sequence[Node]) -> None:
        super().__init__(flag.graph, "branch", BOOL, (flag,))
        self.sides = if_set, if_not
        for node in (*if_set, *if_not):
            self.loops |= node.loops


def branch(flag: Node, if_set: Sequence[Node], if_not: Sequence[Node]) -> list[Node]:
    """One of two lists of nodes, of which only the chosen one is computed."""
    if flag.op == "constant":
        return list(if_set if flag.value else if_not)
    pairs = list(zip(if_set, if_not, strict=True))
    differing = dict.fromkeys(pair for pair in pairs if pair[0] is not pair[1])
    fork = Branch(flag, [a for a, _ in differing], [b for _, b in differing])
    results = {
        pair: Node(flag.graph, "result", pair[0].dtype, (fork,), position)
        for position, pair in enumerate(differing)
    }
    return [results.get(pair, pair[0]) for pair in pairs]


def as_assumed(node: Node) -> Node:
    """The constant that a node is within the branches being read, or else the node.

    A gradient takes each branch twice, and hands a Jacobian's ones from the first to the second.
    """
    inner, assumed = node, node.graph.assumed
    while inner.op == "result" and isinstance(fork := inner.args[0], Branch):
        if (flag := fork.args[0]) not in assumed:
            break
        inner = fork.sides[0 if assumed[flag] else 1][inner.value]
    return inner if inner.op == "constant" else node


def where_all(flag: Node, if_set: Sequence[Node], if_not: Sequence[Node]) -> list[Node]:
    """Many selects on one flag. Those that do not simplify become a branch, which can skip work."""
    chosen = [where(flag, a, b) for a, b in zip(if_set, if_not, strict=True)]
    flag = flag.args[0] if flag.op == "not" else flag
    own = [x for x in chosen if x.op == "select" and x.args[0] is flag]
    results = branch(flag, [x.args[1] for x in own], [x.args[2] for x in own])
    grouped = dict(zip(own, results, strict=True))
    return [grouped.get(x, x) for x in chosen]


class Loop(Node):
    """`count` turns, or with a count of None, turns for as long as the first carry is set.

    Make one, build its body from `index` and `carries`, and `close` it.
    """

    __slots__ = ("bit", "carries", "count", "ends", "index", "reverse", "starts")

    def __init__(
        self, graph: "Graph", starts: Sequence[Node], count: int | None, reverse: bool = False
    ) -> None:
        super().__init__(graph, "loop", BOOL, ())
        self.starts, self.count, self.reverse = starts, count, reverse
        self.bit, graph.depth = 1 << graph.depth, graph.depth + 1
        self.index = Node(graph, "index", INDEX, (), self)
        self.carries = [Node(graph, "carry", x.dtype, (), (self, k)) for k, x in enumerate(starts)]
        self.ends: Sequence[Node] = ()
        for node in (self.index, *self.carries):
            node.loops = self.bit

    def close(self, ends: Sequence[Node], outputs: Sequence[Node] = ()) -> list[Node]:
        """The last carries, given those that a turn ends with. Only `outputs` can be recalled."""
        self.graph.depth -= 1
        self.ends, self.number = ends, self.graph.next_number()
        for node in (*self.starts, *ends, *outputs):
            self.loops |= node.loops
        # One that may never end must not be moved out of a branch that guards it.
        self.loops = self.bit - 1 if self.count is None else self.loops & (self.bit - 1)
        return [
            start if end is carry else Node(self.graph, "result", start.dtype, (self,), k)
            for k, (start, carry, end) in enumerate(
                zip(self.starts, self.carries, ends, strict=True)
            )
        ]

    def recall(self, node: Node, row: Node) -> Node:
        """What `node` was at this row."""
        if not node.loops & self.bit:
            return node
        if node is self.index:
            return row
        return self.graph.node("recall", node.dtype, (self, row), node)


class Graph:
    """Makes nodes, simplified and shared, until it has spent its budget."""

    def __init__(self, budget: int, simplified: Simplifier) -> None:
        self.budget = budget
        self.simplified = simplified
        self.made = 0
        self.depth = 0
        self.most_picked = 0
        """The most computed rows among which a turn of an inner loop must select its own."""
        self.vectorisable = 0
        """How many operations come from large dense products, which XLA vectorises within a member."""
        self.known: dict[Hashable, Node] = {}
        self.assumed: dict[Node, bool] = {}
        """The flags of the branches being read."""

    @contextlib.contextmanager
    def assuming(self, flags: dict[Node, bool]) -> Iterator[None]:
        outer, self.assumed = self.assumed, self.assumed | flags
        yield
        self.assumed = outer

    def next_number(self) -> int:
        self.made += 1
        if self.made > self.budget:
            self.afford(self.made)
        return self.made

    def afford(self, size: int) -> None:
        if size > self.budget:
            raise Unsupported(f"it is too large, with over {self.budget:,} operations")

    def constant(self, x: Any, dtype: np.dtype) -> Node:
        # The zeros differ, and so do NaNs.
        key = dtype, x if x and x == x else (type(x), np.asarray(x).tobytes())
        if (node := self.known.get(key)) is None:
            with np.errstate(all="ignore"):
                exact = np.asarray(x).astype(dtype)[()]
            node = self.known.setdefault(
                (dtype, exact.tobytes()), Node(self, "constant", dtype, ())
            )
            node.value, self.known[key] = exact, node
        return node

    def apply(self, op: str, dtype: np.dtype, *args: Node, value: Any = None) -> Node:
        if op in _COMMUTATIVE:
            a, b = args
            if b.op != "constant" and (a.op == "constant" or a.number > b.number):
                args = b, a
        if (node := self.known.get(key := (op, dtype, args, value))) is None:
            node = self.simplified(op, dtype, args, value)
            if node is None:
                node = Node(self, op, dtype, args, value)
            self.known[key] = node
        return node

    def node(self, op: str, dtype: np.dtype, args: tuple[Node, ...], value: Any = None) -> Node:
        """An operation as it is written, without simplifying it."""
        if (node := self.known.get(key := (op, args, value))) is None:
            node = self.known[key] = Node(self, op, dtype, args, value)
        return node

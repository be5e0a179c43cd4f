"""A scheduled graph as one C99 function, which needs only math.h and stdint.h.

    static void name(const T *argument, ..., T *restrict result, ...)

Arrays are contiguous, and an empty one has no parameter. Results must not overlap the arguments.
"""

import contextlib
import itertools
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .c_operations import COMPARISONS, Expression, constant, operation, type_name
from .elementary import by_library
from .functions import traced
from .graph import Branch, Loop, Node
from .reader import read
from .schedule import Region, Schedule

# The most nodes made in reading a program, dead ones too. C compilers take minutes on more.
_BUDGET = 500_000
# A longer expression gets a variable, even if it is used only once.
_INLINED = 40


def scheduled_for_c(function: Callable[..., Sequence[Any]], *examples: Any) -> Schedule:
    """Raises `Unsupported` if the function cannot be written in C."""
    return Schedule(read(traced(function, *examples), by_library, _BUDGET))


def c_function(schedule: Schedule, name: str, parameters: Sequence[str]) -> str:
    """`parameters` names the arguments and then the results. None may be a letter and digits."""
    function, writer = schedule.function, _Writer(schedule, parameters)
    count, declared, unread = len(function.arguments), [], []
    loaded = {node.value[0] for node in schedule.live if node.op == "load"}
    for i, aval in enumerate([*function.arguments, *function.results]):
        if math.prod(aval.shape):
            kind = type_name(aval.dtype)
            declared.append(
                (f"const {kind} *" if i < count else f"{kind} *restrict ") + parameters[i]
            )
            unread += [parameters[i]] if i < count and i not in loaded else []
    listed = ", ".join(x.replace(" ", "\0") for x in declared)
    head = textwrap.fill(f"static void {name}({listed})", 100, subsequent_indent="    ")
    with writer.block(head.replace("\0", " ")):
        for parameter in unread:
            writer.line(f"(void){parameter};")
        writer.reserve()
        writer.region(schedule.root)
        writer.store_results(None)
    return "\n".join(writer.lines)


class _Writer:
    def __init__(self, schedule: Schedule, parameters: Sequence[str]) -> None:
        self.schedule, self.parameters = schedule, parameters
        self.lines: list[str] = []
        self.depth, self.numbers = 0, itertools.count()
        self.values: dict[Node, Expression] = {}
        self.stacks: dict[tuple[Node, Node], str] = {}

    def line(self, text: str) -> None:
        self.lines.append("  " * self.depth + text)

    @contextlib.contextmanager
    def block(self, head: str) -> Iterator[None]:
        self.line(f"{head} {{")
        self.depth += 1
        yield
        self.depth -= 1
        self.line("}")

    def value(self, node: Node) -> Expression:
        return constant(node) if node.op == "constant" else self.values[node]

    def variable(self, like: Node, start: Expression | None, fixed: bool = True) -> Expression:
        name = f"v{next(self.numbers)}"
        declaration = f"{'const ' * fixed}{type_name(like.dtype)} {name}"
        self.line(f"{declaration};" if start is None else f"{declaration} = {start.text};")
        return Expression(name)

    # Memory

    def reserve(self) -> None:
        """Arrays for what loops keep of every row."""
        for loop, kept in self.schedule.kept.items():
            assert isinstance(loop, Loop)
            for node in kept:
                self.stacks[loop, node] = name = f"k{next(self.numbers)}"
                self.line(f"{type_name(node.dtype)} {name}[{loop.count}];")

    def load(self, node: Node) -> Expression:
        array, first, offset = self.parameters[node.value[0]], node.value[1], node.args[0]
        if offset.op == "constant":
            return Expression(f"{array}[{first + int(offset.value)}]")
        return self.variable(node, Expression(f"{array}[{self.value(offset).text} + {first}]"))

    def recall(self, node: Node) -> Expression:
        loop, row = node.args
        element = f"{self.stacks[loop, node.value]}[{self.value(row).text}]"
        return self.variable(node, Expression(element))

    def store_results(self, loop: Loop | None) -> None:
        count = len(self.schedule.function.arguments)
        for position, nodes in self.schedule.stored_by(loop):
            row = "" if loop is None else f"{len(nodes)} * {self.value(loop.index).text} + "
            for i, node in enumerate(nodes):
                self.line(
                    f"{self.parameters[count + position]}[{row}{i}] = {self.value(node).text};"
                )

    # Control

    def region(self, region: Region) -> None:
        read_here = {arg for node in region.nodes for arg in node.args}
        for node in region.nodes:
            if isinstance(node, Loop):
                self.loop(node)
            elif isinstance(node, Branch):
                self.branch(node)
            elif node.op in ("load", "recall"):
                self.values[node] = self.load(node) if node.op == "load" else self.recall(node)
            else:
                x = operation(node, [self.value(arg) for arg in node.args])
                once = self.schedule.uses[node] == 1 and node in read_here
                inlined = once and len(x.text) <= _INLINED and not _is_integral(node)
                self.values[node] = x if inlined else self.variable(node, x)

    def branch(self, fork: Branch) -> None:
        results = sorted(self.schedule.results[fork].items())
        for _, result in results:
            self.values[result] = self.variable(result, None, fixed=False)
        heads = f"if ({self.value(fork.args[0]).text})", "else"
        for head, side, region in zip(heads, fork.sides, self.schedule.regions[fork], strict=True):
            with self.block(head):
                self.region(region)
                for k, result in results:
                    self.line(f"{self.value(result).text} = {self.value(side[k]).text};")

    def loop(self, loop: Loop) -> None:
        positions = sorted(self.schedule.positions.get(loop, ()))
        for k in positions:
            start = self.value(loop.starts[k])
            self.values[loop.carries[k]] = self.variable(loop.carries[k], start, fixed=False)
        if loop.count is None:
            head = f"while ({self.value(loop.carries[0]).text})"
        else:
            i = f"i{next(self.numbers)}"
            self.values[loop.index] = Expression(i)
            forward, back = f"0; {i} < {loop.count}; ++{i}", f"{loop.count - 1}; {i} >= 0; --{i}"
            head = f"for ({type_name(loop.index.dtype)} {i} = {back if loop.reverse else forward})"
        with self.block(head):
            self.region(self.schedule.regions[loop][0])
            for node in self.schedule.kept.get(loop, ()):
                row = self.value(loop.index).text
                self.line(f"{self.stacks[loop, node]}[{row}] = {self.value(node).text};")
            self.store_results(loop)
            self.carry_over([(loop.carries[k], loop.ends[k]) for k in positions])
        for k, result in self.schedule.results[loop].items():
            self.values[result] = self.values[loop.carries[k]]

    def carry_over(self, pairs: Sequence[tuple[Node, Node]]) -> None:
        """One carry may end as another began, so any such is copied first."""
        ends = [
            self.variable(end, self.value(end)) if end.op == "carry" else self.value(end)
            for _, end in pairs
        ]
        for (carry, _), end in zip(pairs, ends, strict=True):
            self.line(f"{self.value(carry).text} = {end.text};")


def _is_integral(node: Node) -> bool:
    """Compilers warn of whatever they can foresee in an expression of integers, so these stay apart."""
    typed = node.args[0] if node.op in COMPARISONS else node
    return typed.dtype.kind in "iu"

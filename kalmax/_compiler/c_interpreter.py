"""Runs a scheduled graph in NumPy on many sets of arguments, and notes what each one exercises."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy import special

from .graph import BOOL, Branch, Loop, Node
from .schedule import Region, Schedule

# A `while` that takes more turns than this may never end.
_MOST_TURNS = 1_000
# A term counts in a sum if it is more than this share of the other.
_COUNTS = 0.05
_ULPS = np.array([-2, -1, 1, 2], np.float32)


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


# The rest have their names in NumPy.
_OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _divide,
    "rem": np.fmod,
    "neg": np.negative,
    "fma": lambda a, b, c: a * b + c,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "shl": np.left_shift,
    "shr": np.right_shift,
    "select": np.where,
    "convert": np.asarray,
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
    "tgamma": special.gamma,
}


class Interpretation(NamedTuple):
    """What came of each of `N` sets of arguments.

    Attributes:
        results: Each result, flattened.
        ended: Whether every loop came to an end. If not, the rest means nothing.
        coverage: Which sets made a flag true, made it false, made a number other than zero, or made
            a term count in its sum. There is a row for each such event, bar repeats.
    """

    results: list[np.ndarray]
    ended: Bool[np.ndarray, " N"]
    coverage: Bool[np.ndarray, "events N"]


def most_sets(schedule: Schedule) -> int:
    """How many sets of arguments to give at once, since every value is kept for each."""
    return max(2**24 // len(schedule.live), 64)


def interpret(
    schedule: Schedule, arguments: Sequence[np.ndarray], rng: np.random.Generator | None = None
) -> Interpretation:
    """Each argument has a leading axis, with one entry for each set.

    With `rng`, each inexact sum, product and result of math.h moves by a unit or two in the last
    place, as it may when a compiler fuses a product into a sum, or with another library.

    Vignes, "A stochastic arithmetic for reliable scientific computation", 1993.
    """
    machine = _Machine(schedule, arguments, rng)
    everyone = np.ones(machine.count, bool)
    with np.errstate(all="ignore"):
        machine.region(schedule.root, everyone)
        machine.store_results(None, 0)
    events = sorted({np.packbits(sets).tobytes() for sets in machine.events.values()})
    packed = np.frombuffer(b"".join(events), np.uint8).reshape(len(events), -1)
    coverage = np.unpackbits(packed, axis=1, count=machine.count).view(bool)
    return Interpretation(machine.results, machine.ended, coverage)


class _Machine:
    """Both sides of a branch run on all the sets. `active` marks those that C would take there."""

    def __init__(
        self, schedule: Schedule, arguments: Sequence[np.ndarray], rng: np.random.Generator | None
    ) -> None:
        self.schedule = schedule
        self.rng = rng
        self.count = len(arguments[0])
        self.arguments = [x.reshape(self.count, math.prod(x.shape[1:])) for x in arguments]
        self.results = [
            np.zeros((self.count, math.prod(x.shape)), x.dtype) for x in schedule.function.results
        ]
        self.ended = np.ones(self.count, bool)
        self.events: dict[tuple[Node, str], np.ndarray] = {}
        self.values = {
            node: np.broadcast_to(node.value, self.count)
            for node in schedule.live
            if node.op == "constant"
        }
        self.stacks: dict[tuple[Node, Node], np.ndarray] = {}

    def region(self, region: Region, active: np.ndarray) -> None:
        for node in region.nodes:
            if isinstance(node, Loop):
                self.loop(node, active)
            elif isinstance(node, Branch):
                self.branch(node, active)
            else:
                self.values[node] = self.operation(node).astype(node.dtype, copy=False)
                if self.rng is not None:
                    self.values[node] = self.rounded_otherwise(node, self.rng)
                for name, happened in self.events_at(node):
                    before = self.events.get((node, name), False)
                    self.events[node, name] = before | (active & happened)

    def events_at(self, node: Node) -> Iterator[tuple[str, np.ndarray]]:
        value = self.values[node]
        yield "not zero", value != 0
        if node.dtype == BOOL:
            yield "false", ~value
        elif node.op in ("add", "sub") and node.dtype.kind == "f":
            a, b = (abs(self.values[x]) for x in node.args)
            yield "the first term counts", a > _COUNTS * b
            yield "the second term counts", b > _COUNTS * a

    def rounded_otherwise(self, node: Node, rng: np.random.Generator) -> np.ndarray:
        value = self.values[node]
        if node.dtype.kind != "f" or node.op not in ("add", "sub", "mul", "call"):
            return value
        operands = [self.values[x] for x in node.args]
        exact = (value == 0) | ~np.isfinite(value)
        if node.op == "mul":
            for x in operands:
                exact |= abs(np.frexp(x)[0]) == 0.5  # a power of two
        elif node.op != "call":
            a = operands[0]
            b = operands[1] if node.op == "add" else -operands[1]
            exact |= (value - a == b) & (value - b == a)
        ulps = _ULPS[rng.integers(len(_ULPS), size=self.count)]
        return np.where(exact, value, value + ulps * np.spacing(value))

    def operation(self, node: Node) -> np.ndarray:
        if node.op == "load":
            position, first = node.value
            return _pick(self.arguments[position], first + self.values[node.args[0]])
        if node.op == "recall":
            loop, row = node.args
            return _pick(self.stacks[loop, node.value], self.values[row])
        operands = [self.values[x] for x in node.args]
        if node.op == "bitcast":
            return operands[0].view(node.dtype)
        name = node.value if node.op == "call" else node.op
        return (_OPERATIONS.get(name) or getattr(np, name))(*operands)

    def branch(self, fork: Branch, active: np.ndarray) -> None:
        flag = self.values[fork.args[0]]
        for region, taken in zip(self.schedule.regions[fork], (flag, ~flag), strict=True):
            self.region(region, active & taken)
        for k, result in self.schedule.results[fork].items():
            self.values[result] = np.where(flag, *(self.values[side[k]] for side in fork.sides))

    def loop(self, loop: Loop, active: np.ndarray) -> None:
        values = self.values
        positions = self.schedule.positions.get(loop, ())
        kept = self.schedule.kept.get(loop, ())
        for k in positions:
            values[loop.carries[k]] = values[loop.starts[k]]
        for node in kept:
            self.stacks[loop, node] = np.zeros((self.count, loop.count or 0), node.dtype)
        turns = range(_MOST_TURNS if loop.count is None else loop.count)
        for turn in reversed(turns) if loop.reverse else turns:
            if loop.count is None:
                active = active & values[loop.carries[0]] & self.ended
                if not active.any():
                    break
            values[loop.index] = np.full(self.count, turn, loop.index.dtype)
            self.region(self.schedule.regions[loop][0], active)
            for node in kept:
                self.stacks[loop, node][:, turn] = values[node]
            self.store_results(loop, turn)
            values |= {
                loop.carries[k]: np.where(active, values[loop.ends[k]], values[loop.carries[k]])
                for k in positions
            }
        if loop.count is None:
            self.ended &= ~(active & values[loop.carries[0]])
        for k, result in self.schedule.results[loop].items():
            values[result] = values[loop.carries[k]]

    def store_results(self, loop: Loop | None, turn: int) -> None:
        for position, nodes in self.schedule.stored_by(loop):
            for i, node in enumerate(nodes):
                self.results[position][:, turn * len(nodes) + i] = self.values[node]


def _pick(table: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """One element of each row. A set that is not active may ask for any."""
    return table[np.arange(len(table)), np.clip(columns, 0, table.shape[1] - 1)]

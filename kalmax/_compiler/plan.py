"""Whether a kernel would be faster than XLA, and with how many lanes and threads."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .backends import attempting
from .elementary import by_library, by_polynomial
from .graph import Loop, Node, Unsupported
from .host import processor
from .llvm_kernel import Axis, batched_arguments
from .reader import read
from .schedule import Region, Schedule

# The most operations in a kernel. docs/backends.md says how the limits were measured.
MOST_OPERATIONS = 60_000
# The most in a derivative, or for a batch with so many rows in all that it repays the compiling.
_MOST_WHERE_IT_PAYS, _LARGE_BATCH = 120_000, 200_000
# The most nodes made in reading a program, dead ones too. It bounds the time that a refusal takes.
_BUDGET = 170_000
# A thread must have this many operations to do, about 0.2 ms, to pay for its start.
_WORK_OF_A_THREAD = 500_000
_MOST_LANES = 32
# A kernel has no arrays of its own, so each turn of an inner loop selects its row from them all.
_MOST_PICKED = 32


class Plan(NamedTuple):
    """How a function runs for every member of a batch."""

    schedule: Schedule
    axes: Sequence[Axis]
    lanes: int
    blocks: int
    threads: int


def scheduled(jaxpr: Any) -> Schedule:
    with attempting("reading its trace"):
        library = by_polynomial if processor().has_fma else by_library
        return Schedule(read(jaxpr, library, _BUDGET))


def check_kernel_size(
    schedule: Schedule, members: int = 1, derivative: bool = False, growth: int = 1
) -> None:
    """A derivative may be larger, as XLA is as slow to compile one; and so may a large batch's loop."""
    turns = max((x.count or 1 for x in schedule.root.nodes if isinstance(x, Loop)), default=1)
    roomy = derivative or (members >= 4 and members * turns >= _LARGE_BATCH)
    size, most = growth * schedule.size, _MOST_WHERE_IT_PAYS if roomy else MOST_OPERATIONS
    if size > most:
        raise Unsupported(f"it is too large, with {size:,} operations of at most {most:,}")


def check_gain(schedule: Schedule, members: int) -> None:
    """Without a batch to fill its lanes, a kernel does a product's terms one at a time."""
    if members >= 4:
        return
    if 2 * schedule.function.vectorisable > schedule.size:
        raise Unsupported("it is mostly dense products, which XLA does faster for a single series")
    if schedule.function.most_picked > _MOST_PICKED:
        raise Unsupported("it has a long inner loop, which XLA does faster for a single series")


def members_of(axes: Sequence[Axis]) -> int:
    return math.prod(axis.size for axis in axes)


def planned(schedule: Schedule, axes: Sequence[Axis], cores: int, derivative: bool = False) -> Plan:
    members = members_of(axes)
    check_kernel_size(schedule, members, derivative)
    check_gain(schedule, members)
    lanes = _lanes(schedule, schedule.varying(batched_arguments(axes)), members)
    blocks = math.ceil(members / lanes)
    work = blocks * _work(schedule, schedule.root, lambda node: True)
    threads = max(1, min(cores, blocks, work // _WORK_OF_A_THREAD))
    return Plan(schedule, axes, lanes, blocks, threads)


def _lanes(schedule: Schedule, varying: set[Node], members: int) -> int:
    """They never depend on the number of threads, so neither do the results."""
    sizes = [node.dtype.itemsize for node in varying if node.dtype.kind != "b"]
    lanes = processor().vector_bytes // (4 if 2 * sizes.count(4) > len(sizes) else 8)
    # Each block repeats the work that members share. Where that is most of it, blocks are wider.
    own = _work(schedule, schedule.root, varying.__contains__)
    shared = _work(schedule, schedule.root, lambda node: node not in varying)
    while shared > own and lanes < min(_MOST_LANES, members // 4):
        lanes, own = 2 * lanes, 2 * own
    return min(lanes, 1 << (members - 1).bit_length())


def _work(schedule: Schedule, region: Region, counts: Callable[[Node], bool]) -> int:
    """How many of the operations that count would run, if every branch ran both ways."""
    total = sum(map(counts, region.nodes))
    for node in region.nodes:
        turns = node.count or 1 if isinstance(node, Loop) else 1
        total += turns * sum(_work(schedule, x, counts) for x in schedule.regions.get(node, ()))
    return total

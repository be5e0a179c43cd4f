"""Whether a kernel would be faster than XLA, and with how many lanes and threads."""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from .elementary import by_library, by_polynomial
from .graph import Loop, Unsupported
from .host import processor
from .llvm_kernel import Axis, batched_arguments
from .reader import read
from .schedule import Region, Schedule

# The most operations in a kernel. docs/performance.md says how these were measured.
MOST_ALONE, MOST_IN_A_BATCH = 25_000, 40_000
# The most nodes made in reading a program, dead ones too. It bounds the time that a refusal takes.
_BUDGET = 100_000
# A thread must have this many operations to do, about 0.2 ms, to pay for its start.
_WORK_OF_A_THREAD = 500_000


class Plan(NamedTuple):
    """How a function runs for every member of a batch."""

    schedule: Schedule
    axes: Sequence[Axis]
    lanes: int
    blocks: int
    threads: int


def scheduled(jaxpr: Any) -> Schedule:
    library = by_polynomial if processor().has_fma else by_library
    return Schedule(read(jaxpr, library, _BUDGET))


def check_size(size: int, members: int) -> None:
    if size > (most := MOST_ALONE if members == 1 else MOST_IN_A_BATCH):
        raise Unsupported(f"it is too large, with {size:,} operations where the limit is {most:,}")


def members_of(axes: Sequence[Axis]) -> int:
    return math.prod(axis.size for axis in axes)


def planned(schedule: Schedule, axes: Sequence[Axis], cores: int) -> Plan:
    members = members_of(axes)
    check_size(schedule.size, members)
    lanes = _lanes(schedule, axes, math.ceil(members / cores))
    blocks = math.ceil(members / lanes)
    work = blocks * _work(schedule, schedule.root)
    return Plan(
        schedule, axes, lanes, blocks, max(1, min(cores, blocks, work // _WORK_OF_A_THREAD))
    )


def _lanes(schedule: Schedule, axes: Sequence[Axis], most: int) -> int:
    """They never depend on the number of threads, so neither do the results."""
    reals = [x.dtype.itemsize for x in schedule.varying(batched_arguments(axes)) if x.op == "mul"]
    single = 2 * reals.count(4) > len(reals)
    full = int(os.environ.get("KXW", 1)) * processor().vector_bytes // (4 if single else 8)
    return min(full, 1 << (members_of(axes) - 1).bit_length())


def _work(schedule: Schedule, region: Region) -> int:
    """Operations run, if every branch ran both ways."""
    total = len(region.nodes)
    for node in region.nodes:
        turns = node.count or 1 if isinstance(node, Loop) else 1
        total += turns * sum(_work(schedule, inner) for inner in schedule.regions.get(node, ()))
    return total

"""How much stack the function that `c_source.py` writes will need."""

import itertools
from collections.abc import Iterator

from .graph import Loop, Node
from .schedule import Region, Schedule

# Compilers reorder the code, and do not reuse every slot. tests/export checks that these suffice.
_SLACK, _FRAME = 2, 256
# The bytes that a value takes on average, where a compiler may spill whole vector registers.
VECTOR_SLOT = 12


def optimised_stack(schedule: Schedule, slot: int) -> int:
    """An estimate in bytes, from the most values that are alive at once, each in a `slot`."""
    order = list(_in_order(schedule, schedule.root))
    born: dict[Node, int] = {}
    dies: dict[Node, int] = {}
    for moment, (made, read) in enumerate(order):
        for node in (*made, *read):
            born.setdefault(node, moment)
            dies[node] = moment
    changes = [0] * (len(order) + 1)
    for node in (node for node in born if node.op != "constant"):
        changes[born[node]] += 1
        changes[dies[node] + 1] -= 1
    return _SLACK * slot * max(itertools.accumulate(changes)) + _kept(schedule) + _FRAME


def unoptimised_stack(schedule: Schedule) -> int:
    """An estimate in bytes, if every value has a place of its own."""
    return VECTOR_SLOT * len(schedule.live) + _kept(schedule) + _FRAME


def _kept(schedule: Schedule) -> int:
    loops = ((loop, kept) for loop, kept in schedule.kept.items() if isinstance(loop, Loop))
    return sum((loop.count or 0) * x.dtype.itemsize for loop, kept in loops for x in kept)


def _in_order(schedule: Schedule, region: Region) -> Iterator[tuple[list[Node], list[Node]]]:
    """What each statement makes, and what it reads."""
    for node in region.nodes:
        for inner in schedule.regions.get(node, ()):
            yield from _in_order(schedule, inner)
        if node not in schedule.regions:
            yield [node], list(node.args)
            continue
        made = list(schedule.results[node].values())
        if isinstance(node, Loop):
            made += [node.carries[k] for k in schedule.positions.get(node, ())]
        yield made, [source for each in made for source in schedule.sources(each)]
    if region is schedule.root:
        yield [], [node for _, nodes in schedule.stored_by(None) for node in nodes]

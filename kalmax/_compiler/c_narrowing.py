"""Computes in float what is double only because a constant was.

A double that is loaded keeps its precision, and so does all that is combined with it.
"""

import numpy as np

from .c_operations import COMPARISONS
from .graph import F64, Node
from .schedule import Schedule

_F32 = np.dtype(np.float32)
_SMALLEST, _LARGEST = float(np.finfo(_F32).tiny), float(np.finfo(_F32).max)
_KEPT = frozenset({"load", "bitcast", "carry", "result", "recall"})


def narrowed(schedule: Schedule) -> Schedule:
    """It changes the graph, so the old schedule must not be used again."""
    chosen, twins = _narrowable(schedule), {}
    for node in filter(chosen.__contains__, schedule.live):
        args = tuple(twins.get(x, x) for x in node.args)
        if node.op == "constant":
            twins[node] = node.graph.constant(node.value, _F32)
        elif node.dtype == F64:
            twins[node] = Node(node.graph, node.op, _F32, args, node.value)
            twins[node].number = node.number
        else:
            node.args = args
    return Schedule(schedule.function)


def _narrowable(schedule: Schedule) -> set[Node]:
    """No computed number exists in both precisions, or a test of one could choose the other."""
    wide: set[Node] = set()
    while True:
        chosen: set[Node] = set()
        for node in schedule.live:
            if _can_narrow(node, chosen, wide):
                chosen.add(node)
        needed = [x for output in schedule.function.outputs for x in output.nodes]
        for node in schedule.live:
            if node not in chosen or node in wide:
                needed += schedule.sources(node)
        if not (fresh := {x for x in needed if x.dtype == F64 and x.op != "constant"} - wide):
            return chosen
        while fresh:
            wide |= fresh
            fresh = {
                x for y in fresh for x in y.args if x.dtype == F64 and x.op != "constant"
            } - wide


def _can_narrow(node: Node, chosen: set[Node], wide: set[Node]) -> bool:
    if node.op == "constant":
        strange = node.dtype != F64 or 0 < abs(node.value) < _SMALLEST
        return not (strange or _LARGEST < abs(node.value) < np.inf)
    doubles = [x for x in node.args if x.dtype == F64]
    if node.op in _KEPT or not chosen.issuperset(doubles):
        return False
    if node.op in COMPARISONS:
        return wide.isdisjoint(doubles)
    if node.dtype != F64:
        return node.op == "convert"
    # A float is the same number as a double, so both may be used.
    return node not in wide or (node.op == "convert" and node.args[0].dtype == _F32)

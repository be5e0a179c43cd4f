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
    twins: dict[Node, Node] = {}
    for node in schedule.live:
        if node.op == "constant" and node.dtype == F64:
            if not (0 < abs(node.value) < _SMALLEST or _LARGEST < abs(node.value) < np.inf):
                twins[node] = node.graph.constant(node.value, _F32)
        elif node.op not in _KEPT and all(x in twins for x in node.args if x.dtype == F64):
            args = tuple(twins.get(x, x) for x in node.args)
            if node.dtype == F64:
                twins[node] = Node(node.graph, node.op, _F32, args, node.value)
                twins[node].number = node.number
            elif node.op in COMPARISONS or node.op == "convert":
                node.args = args
    return Schedule(schedule.function)

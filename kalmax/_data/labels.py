"""Rows are matched by position, so pandas labels that say otherwise earn a warning."""

import collections
import sys
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from .._checks.arrays import is_pandas


def warn_if_reordered(**arguments: Any) -> None:
    """Warn if two arguments, or parts of one, have the same labels in different orders."""
    if "pandas" not in sys.modules:
        return
    seen = collections.defaultdict(list)
    for argument, value in arguments.items():
        for name, sequence, index in indexes_in(value, argument, None):
            for other_name, other in seen[sequence]:
                if _is_reordered(index, other):
                    warnings.warn(
                        f"The indexes of {other_name} and {name} hold the same labels in different "
                        "orders, but rows are matched by position. Align them, as by reindex; or, "
                        "if the positions are right, pass to_numpy().",
                        stacklevel=2,
                    )
                    return
            seen[sequence].append((name, index))


def indexes_in(
    value: Any, name: str, sequence: int | None
) -> Iterator[tuple[str, int | None, Any]]:
    """Each index, with its name and, if it came in a list, its place in that."""
    if is_pandas(value):
        is_index = isinstance(value, sys.modules["pandas"].Index)
        index = value if is_index else getattr(value, "index", None)
        if index is not None:
            yield name, sequence, index
    elif isinstance(value, Mapping):
        for key, part in value.items():
            yield from indexes_in(part, f"{name}[{key!r}]", sequence)
    elif isinstance(value, tuple) or (isinstance(value, list) and value and is_pandas(value[0])):
        for i, part in enumerate(value):
            yield from indexes_in(part, f"{name}[{i}]", i if isinstance(value, list) else sequence)


def _is_reordered(index: Any, other: Any) -> bool:
    if len(index) != len(other) or index.nlevels != other.nlevels or index.equals(other):
        return False
    if index.inferred_type != other.inferred_type:
        return False
    # Equal moments in different zones are not `equals`, though they are in the same order.
    return index.isin(other).all() and other.isin(index).all() and (index != other).any()

"""Static data that only describes a tree's numbers, such as the names of a state's elements.

`jit` must tell two captions apart, or it would hand one tree's names to another. `jax.tree.map` need
not: it combines the numbers, and its result has the first tree's captions. JAX asks both questions
with `==`, so the answer depends on who asks.
"""

import inspect

import jax

_MAPS = jax.tree_util.tree_map, jax.tree_util.tree_map_with_path, jax.tree_util.tree_transpose
_MAPS_CODE = {(each.__code__.co_filename, each.__code__.co_name) for each in _MAPS}


def is_mapping_trees() -> bool:
    """Within an `__eq__`, whether `jax.tree.map` is what compares."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name in ("is_mapping_trees", "__eq__", "__ne__"):
        frame = frame.f_back
    if frame is None:
        return False
    return (frame.f_code.co_filename, frame.f_code.co_qualname.partition(".")[0]) in _MAPS_CODE


class Caption(tuple):
    """A static tuple that does not keep `jax.tree.map` from combining two trees."""

    def __eq__(self, other: object) -> bool:
        return tuple.__eq__(self, other) is True or is_mapping_trees()

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__

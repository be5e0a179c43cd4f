"""What a state's elements are called, in the mean and in the covariance.

A quaternion has four elements in a mean and three in a covariance, so the two count apart after one.
"""

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax

from .._checks.arrays import check_count
from .._jax.captions import is_mapping_trees
from .own_spaces import own_elements
from .quaternions import Quaternion
from .spaces import AbstractSpace, Euclidean, Product, blocks_of, tangent_size

Names = tuple[str, ...]

TANGENT = "tangent "


@dataclasses.dataclass(frozen=True, eq=False)
class StateLabels:
    """What a result knows of its state, besides numbers. It is static under `jit`, as a `Caption` is."""

    space: AbstractSpace | None = dataclasses.field(default_factory=Euclidean)
    """None for a space that holds arrays, which cannot be static."""
    names: Names | None = None
    tangent_names: Names | None = None

    def __eq__(self, other: object) -> bool:
        return (isinstance(other, StateLabels) and vars(self) == vars(other)) or is_mapping_trees()

    def __hash__(self) -> int:
        return hash((self.space, self.names, self.tangent_names))

    @staticmethod
    def of(space: AbstractSpace, names: tuple[Names, Names] | None) -> "StateLabels":
        static = all(type(leaf) in (bool, int, float, str) for leaf in jax.tree.leaves(space))
        return StateLabels(space if static else None, *(names or ()))

    def mean_labels(self, size: int) -> Names:
        """The names of the mean's elements, or else `x[0]` and so on."""
        return self.names or numbered(size)

    def tangent_labels(self, n: int) -> Names:
        """The same for the covariance's."""
        return self.tangent_names or numbered(n)

    def captions(self, names: Names) -> Names:
        """Tangent elements' names for a report or a plot. In a user's space they are not the states."""
        own = own_elements(self.space, len(names))
        return tuple(TANGENT * bool(mark) + name for mark, name in zip(own, names, strict=True))

    def mean_index(self, key: int | str, size: int, argument: str) -> int:
        """The place in the mean of a name or an index."""
        return _index(key, self.names, size, argument, "mean")

    def tangent_index(self, key: int | str, n: int, argument: str) -> int:
        """The place in the covariance of a name or an index."""
        return _index(key, self.tangent_names, n, argument, "covariance")


def numbered(size: int, symbol: str = "x") -> Names:
    return tuple(f"{symbol}[{i}]" for i in range(size))


def _index(key: int | str, names: Names | None, size: int, argument: str, part: str) -> int:
    known = "" if names is None else f": {', '.join(names)}"
    if not isinstance(key, str):
        if (index := check_count(key, f"An index in {argument}", least=0)) >= size:
            raise ValueError(
                f"{argument} has index {index}, but the state has {size} elements in its {part}{known}."
            )
        return index
    if names is None:
        raise ValueError(f"{argument} has the name {key!r}, so the Model needs names=.")
    if key not in names:
        raise ValueError(f"{argument} has the name {key!r}, but the state's {part} has{known}.")
    return names.index(key)


def mean_places(space: AbstractSpace, size: int) -> list[int | None]:
    """For each element of the covariance, the one of the mean that it describes, if there is one."""
    places: list[int | None] = []
    for own, start, count in _blocks(space, size):
        n = tangent_size(own, count)
        places += range(start, start + n) if n == count else [None] * n
    return places


def quaternion_starts(space: AbstractSpace, size: int) -> list[int]:
    return [start for own, start, _ in _blocks(space, size) if isinstance(own, Quaternion)]


def _blocks(space: AbstractSpace, size: int, start: int = 0) -> Iterator[tuple[Any, int, int]]:
    """Each stretch of the mean, as its space, start and size. A quaternion is a stretch of its own."""
    if isinstance(space, Product):
        for own, span, _ in blocks_of(space):
            yield from _blocks(own, span.stop - span.start, start + span.start)
    elif isinstance(space, Quaternion):
        yield Euclidean(), start, space.start
        yield Quaternion(), start + space.start, 4
        yield Euclidean(), start + space.start + 4, size - space.start - 4
    else:
        yield space, start, size


def as_names(given: Any, argument: str = "names") -> Names:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else None
    if names is None or not all(isinstance(name, str) and name for name in names):
        raise TypeError(f'{argument} must be strings, such as ["x", "vx"]; got {given!r}.')
    if repeated := _repeated(names):
        raise ValueError(f"{argument} must differ from each other; got {repeated} more than once.")
    return tuple(map(str, names))


def _repeated(names: Sequence[str]) -> list[str]:
    return [name for name, count in collections.Counter(names).items() if count > 1]


def distinct(names: Sequence[str]) -> Names:
    """The names, with a number after any that has come before."""
    kept: dict[str, None] = {}
    for name in names:
        numbers = (f"{name}_{i}" for i in range(2, len(names) + 2))
        free = next(x for x in numbers if x not in kept and x not in names)
        kept[free if name in kept else name] = None
    return tuple(kept)


def both_names(names: Names, space: AbstractSpace, size: int) -> tuple[Names, Names]:
    """The names in the mean and in the covariance, from those in either."""
    n = tangent_size(space, size)
    if len(names) not in (size, n):
        other = "" if n == size else f", or {n} for its covariance"
        raise ValueError(f"names must have {size} names, one for each element of the state{other}; "
                         f"got {len(names)}.")  # fmt: skip
    of_mean, others, place = len(names) == size, [], 0
    for own, start, count in _blocks(space, size):
        width = tangent_size(own, count)
        given = names[start : start + count] if of_mean else names[place : place + width]
        if width == count:
            others += given
        elif isinstance(own, Quaternion):
            others += _attitude_names(given) if of_mean else ("qw", "qx", "qy", "qz")
        else:
            span = slice(place, place + width) if of_mean else slice(start, start + count)
            others += numbered(size + n, "dx" if of_mean else "x")[span]
        place += width
    return (names, distinct(others)) if of_mean else (distinct(others), names)


def _attitude_names(quaternion: Names) -> Names:
    """`qw` and its kin give `attitude_x`; `camera_qw` gives `camera_attitude_x`."""
    others = quaternion[-1].split("_")
    words = [word for word in quaternion[0].split("_") if word in others and word != "q"]
    return axes("_".join([*words, "attitude_"]), 3)


def axes(stem: str, dims: int) -> Names:
    """`stem` along each axis: `x`, `y` and `z`, or numbers past three axes."""
    return tuple(stem + axis for axis in ("xyz"[:dims] if dims <= 3 else numbered(dims)))

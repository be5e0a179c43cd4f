"""The search for `inflate`'s factors, on the host.

1. Raise each noise by its variance ratio in the filter, until none is too large. That is cautious, but it
   blames every noise that a fault shows in: a drifting odometer makes a good receiver look bad.
2. If the smoother finds that the blame was badly misplaced, move each factor up or down by its ratio there.
3. Then take step 1 again.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .corrections import Corrections
from .inflation import SETTLED, Evidence
from .noise_groups import NoiseGroup

# The chance that a right model is changed at all; and once one is, that a right noise in it is.
_ANY_LEVEL, _EACH_LEVEL = 0.01, 0.05
# A variance this many times off is badly wrong.
_BADLY = 2.0
# Innovations with this many times their predicted variance are more than slow errors explain.
_UNTUNED = 25.0
_RAISES, _SHARES = 12, 15  # the most passes in each step


class FactorSearch:
    """Each group's factor, and what the latest pass found of it."""

    def __init__(self, groups: list[NoiseGroup], found: Corrections, limit: float) -> None:
        self.groups, self.limit, self.factors = groups, limit, np.ones(len(groups))
        self.noisy = np.array([group.noisy for group in groups])
        self.faulty, self.suspect = False, np.zeros(len(groups), bool)
        self.take(found)
        self.first, self.untuned = self.ratios, self.plain > _UNTUNED

    def take(self, found: Corrections) -> None:
        """A pass at the present factors: the filter's ratios, and those that are more than chance."""
        ratios, degrees, p_values = np.array([group.ratios(found) for group in self.groups]).T
        self.found, self.degrees = found, degrees[0]
        self.ratios, self.plain = np.fmax(*ratios), ratios[1]
        p_values = np.where(ratios > SETTLED, p_values, 1)
        tests = np.maximum(np.sum(~np.isnan(ratios), axis=0), 1)
        self.faulty |= p_values.min() < _ANY_LEVEL / tests.sum()
        self.suspect |= self.faulty & (p_values.min(axis=0) < _EACH_LEVEL / tests)

    def moves(self) -> Iterator[None]:
        """Move the factors, and wait each time for a pass to be taken."""
        yield from self._raises()
        if not self.faulty:
            return
        ratios, p_values = self._blame()
        if not self._is_off(ratios, _BADLY, np.minimum(p_values, 1 - p_values) < _EACH_LEVEL):
            return
        blamed = self.factors > 1
        for _ in range(_SHARES):
            blamed |= (p_values < _EACH_LEVEL) & (ratios > SETTLED)
            if not self._is_off(ratios, SETTLED, blamed):
                break
            self.factors, self.suspect[:] = self._wanted(ratios, blamed), False
            yield
            ratios, p_values = self._blame()
        yield from self._raises()

    def _raises(self) -> Iterator[None]:
        for _ in range(_RAISES):
            ratios = np.fmax(self.ratios, 1)
            if not self._is_off(ratios, SETTLED, self.suspect):
                return
            self.factors = self._wanted(ratios, self.suspect)
            yield

    def _blame(self) -> tuple[np.ndarray, np.ndarray]:
        ratios, _, p_values = np.array([group.blame(self.found) for group in self.groups]).T
        return ratios, p_values

    def _wanted(self, ratios: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        ratios = np.where(chosen & self.noisy & np.isfinite(ratios), ratios, 1)
        return np.clip(self.factors * ratios, 1, self.limit)

    def _is_off(self, ratios: np.ndarray, by: float, chosen: np.ndarray) -> bool:
        wanted = self._wanted(ratios, chosen)
        return bool(
            np.any(((wanted > self.factors) & (ratios > by)) | (by * wanted < self.factors))
        )

    def by_element(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The factors on the state's elements, and on each sensor's."""
        every = {None: self.found.states, **self.found.sensors}
        factors: Any = {name: np.ones_like(each.filtered[0, 0]) for name, each in every.items()}
        for group, factor in zip(self.groups, self.factors, strict=True):
            factors[group.sensor][group.elements] = factor
        return factors.pop(None), factors

    def evidence(self, locked_out: set[str]) -> Evidence:
        sensors, windows = zip(
            *((group.sensor, group.window) for group in self.groups), strict=True
        )
        uncorrected = np.array([name is None for name in sensors]) & (self.degrees == 0)
        degrees = np.where(uncorrected, np.nan, self.degrees)
        figures = self.factors, self.first, self.ratios, degrees, windows
        # A state with no noise of its own follows the others, and may stay a little off.
        unsettled = self.suspect & (self.ratios > np.where(self.noisy, SETTLED, _BADLY))
        marks = (
            self.noisy,
            unsettled,
            np.array([name in locked_out for name in sensors]),
            self.untuned,
        )
        return Evidence(*np.array(figures, self.found.states.filtered.dtype), *marks)  # pyright: ignore

"""Readings just inside and just outside each gate, found by asking the filter itself."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from .._model.model import sensors_of
from .._spaces.spaces import as_space
from .reference import Check, Probe, Reference
from .rows import Row

_FURTHEST = 4.0**10  # deviations, beyond which there is taken to be no gate
_CLOSEST = 2.0**-24  # to a threshold, as a share of its distance from the centre
_MARGIN = 16  # over the least distance from a threshold at which round-off did not decide


class SensorSearch:
    """Tries readings of one sensor, with the others silent, in a row that follows the log.

    Attributes:
        centre: The reading that the filter expects, or the nearest to it that was found.
        deviations: Those of the innovation, roughly; 1 where they were not found.
        curved: Whether a reading has more elements than its innovation, as a quaternion does.
    """

    def __init__(self, reference: Reference, index: int, row: Row) -> None:
        """`row` holds a finite reading to start from."""
        function = reference.firmware.function
        self._reference = reference
        self._index = index
        self._row = row
        self.slot = function.readings[index]
        self._flags = function.used[index]
        self.curved = self.slot.size != self._flags.size
        space = as_space(sensors_of(function.run.model)[self.slot.name].space)
        self._add = jax.jit(lambda y, delta: space.add(y, delta)) if self.curved else np.add
        self.centre = row.y[self.slot.span]
        self.deviations = np.ones(self._flags.size)
        for _ in range(3 if self.curved else 1):
            for element in range(self._flags.size):
                self._centre_on(element)

    def gate_checks(self) -> Iterator[Check]:
        """Each element is moved in turn, with those before it present.

        That meets the threshold of each element, and of each count of elements.
        """
        for element in range(self._flags.size):
            threshold = self._threshold(element)
            if threshold is not None:
                yield from self._either_side(element, threshold)

    def _moved(self, element: int, distance: float) -> Float[np.ndarray, " size"]:
        delta = np.zeros(self._flags.size, self.centre.dtype)
        delta[element] = distance
        return np.array(self._add(self.centre, delta), self.centre.dtype)

    def _reading(self, element: int, distance: float, first: int = 0) -> Row:
        """Only the elements from `first` to the one that is moved are present, if it can have gaps."""
        y = np.full_like(self._row.y, np.nan)
        present = slice(None) if self.curved else slice(first, element + 1)
        y[self.slot.span][present] = self._moved(element, distance)[present]
        return self._row._replace(y=y)

    def _nis(self, element: int, distance: float) -> float:
        row = self._reading(element, distance, first=element)
        fields, cause = self._reference.step(self._reference.end, row)
        return np.nan if cause else float(fields.nis[self._index])

    def _centre_on(self, element: int) -> None:
        """The NIS is a parabola, whose vertex is the centre and whose width is the deviation."""
        h = 0.01 if self.curved else 0.01 * max(abs(float(self.centre[element])), 1)
        for _ in range(6):
            below, here, above = (self._nis(element, distance) for distance in (-h, 0, h))
            bend = below - 2 * here + above
            if not bend > 1e-4 * here:  # Round-off hides it, or the reading is out of reach.
                h *= 0.01 if np.isnan(bend) else 30
                continue
            distance = h * (below - above) / (2 * bend)
            self.deviations[element] = h * (2 / bend) ** 0.5
            if self._nis(element, distance) < here:
                self.centre = self._moved(element, distance)
            if abs(distance) < 0.1 * self.deviations[element]:
                return
            h = 0.1 * self.deviations[element]

    def _passes(self, element: int, distance: float) -> bool | None:
        """None if the row fails."""
        fields, cause = self._reference.step(self._reference.end, self._reading(element, distance))
        return None if cause else bool(fields.used[self._flags.offset + element])

    def _threshold(self, element: int) -> float | None:
        """How far from the centre the element is first rejected."""
        if not self._passes(element, 0):
            return None
        inside = 0.0
        outside = float(self.deviations[element])
        while self._passes(element, outside):
            if outside > _FURTHEST * self.deviations[element]:
                return None
            inside = outside
            # An angle comes round again, so the first steps are short.
            outside *= 1.25 if outside < 8 * self.deviations[element] else 4
        for _ in range(32):
            middle = (inside + outside) / 2
            if self._passes(element, middle):
                inside = middle
            else:
                outside = middle
        return None if self._passes(element, outside) is None else outside

    def _either_side(self, element: int, threshold: float) -> list[Check]:
        """As near to the threshold as round-off allows."""

        def pair(gap: float) -> list[Check]:
            rows = (self._reading(element, threshold * (1 + side * gap)) for side in (-1, 1))
            checks = (self._reference.check_of(Probe(row)) for row in rows)
            return [check for check in checks if check is not None]

        gap = max(_CLOSEST, 64 * float(np.finfo(self.centre.dtype).eps))
        while _MARGIN * gap < 0.5 and len(pair(gap)) < 2:
            gap *= 4
        return pair(min(_MARGIN * gap, 0.5))

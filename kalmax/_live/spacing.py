"""The warning of uneven rows, for a model that takes one equal step a row."""

from .._data.times import is_uneven, warn_of_uneven_step
from .clocks import ROWS
from .history import Entry


class SpacingWatch:
    """Warns once of a step that is unlike the first."""

    def __init__(self) -> None:
        self.usual, self.warned = None, False

    def __call__(self, before: Entry, after: Entry) -> None:
        """Two rows that no other can come between."""
        if (
            before.stamp is None
            or after.stamp is None
            or after.clock is None
            or after.clock is ROWS
        ):
            return
        step = (after.stamp - before.stamp) / after.clock.rate
        self.usual = step if self.usual is None else self.usual
        if not self.warned and is_uneven(step, self.usual):
            self.warned = True
            warn_of_uneven_step(after.k, step, self.usual, "t")

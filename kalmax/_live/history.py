"""The rows that a late reading can still go among, and the inputs that rows take from each other."""

import collections
import itertools
import sys
from collections.abc import Callable
from dataclasses import dataclass

from .clocks import Clock, Stamp


@dataclass(slots=True)
class Entry:
    """Where a filter stands after one row; or, if `k` is that of no row yet, at its prior.

    The leaves of the inputs are numbered, and `absent` and `borrowed` have a bit for each.
    """

    clock: Clock | None  # None until a time has been given
    stamp: Stamp | None  # None for a prior that holds at the first row
    origin: Stamp | None  # from which `step.t` counts; None until the first row
    k: int
    log_likelihood: float  # of all the rows so far
    is_row: bool = True
    absent: int = 0  # the inputs that the row came without
    borrowed: int = 0  # those of them that are the next row's; the rest are held from before
    frame: bytes | bytearray = b""  # only if there is a history


class History:
    """The rows of the last `seconds`, in order. The first entry is the one before them."""

    def __init__(self, seconds: float, first: Entry) -> None:
        self.seconds, self.entries = seconds, collections.deque([first])

    def earliest(self, clock: Clock, newest: Stamp) -> Stamp:
        """The oldest stamp that is in time. It allows for the rounding of stamps that are floats."""
        reach = self.seconds * clock.rate
        if type(newest) is int and (clock.rate > 1 or abs(newest) > 2**53):
            return newest - round(reach)
        return newest - reach - 2 * sys.float_info.epsilon * (abs(newest) + reach)

    def trim(self, clock: Clock, newest: Stamp, see: Callable[[Entry, Entry], None] | None) -> None:
        """Drop what is too old, and let `see` have each pair of rows that is now settled."""
        entries, earliest = self.entries, self.earliest(clock, newest)
        while len(entries) > 1 and entries[1].stamp <= earliest:  # pyright: ignore
            dropped = entries.popleft()
            if see is not None:
                see(dropped, entries[0])

    def place(self, stamp: Stamp) -> int:
        """How many entries come before a row at this stamp. It follows those with the same."""
        place = len(self.entries)
        for entry in reversed(self.entries):
            if entry.stamp is None or entry.stamp <= stamp:
                break
            place -= 1
        return place

    def with_row(self, late: Entry, place: int, spans: list[slice]) -> tuple[int, list[Entry]]:
        """How many entries stand if this row is put in, and copies of the rows that follow them.

        `spans` says where each leaf of the inputs lies in a frame.
        """
        entries, before = self.entries, self.entries[place - 1]
        tied = before.is_row and before.stamp == late.stamp
        late.borrowed = late.absent & before.borrowed if tied else late.absent
        # Rows that borrowed across this one's time now borrow from it.
        kept, lent = place, ~late.absent
        while kept > 1 and (lent := lent & entries[kept - 1].borrowed):
            kept -= 1
        rows = list(itertools.islice(reversed(entries), len(entries) - kept))[::-1]
        rows.insert(place - kept, late)
        rows = [_copied(row) for row in rows]
        for index, span in enumerate(spans):
            _fill_in(1 << index, span, entries[kept - 1], rows)
        return kept, rows

    def replaced(self, kept: int, rows: list[Entry]) -> collections.deque[Entry]:
        return collections.deque([*itertools.islice(self.entries, kept), *rows])


def _copied(row: Entry) -> Entry:
    where = row.clock, row.stamp, row.origin, row.k, row.log_likelihood
    return Entry(*where, True, row.absent, row.borrowed, bytearray(row.frame))


def _fill_in(bit: int, span: slice, before: Entry, rows: list[Entry]) -> None:
    """Give one leaf of the inputs to the rows that came without it. The last row never borrows."""
    value = before.frame[span]
    for row in rows:
        if not row.absent & bit:
            value = row.frame[span]
        elif not row.borrowed & bit:
            row.frame[span] = value  # pyright: ignore
    for row, after in zip(rows[-2::-1], rows[:0:-1], strict=True):
        if row.borrowed & bit:
            row.frame[span] = after.frame[span]  # pyright: ignore

"""The rows that a late reading can still go among, and the inputs that rows take from each other."""

import collections
import copy
import itertools
import sys
from dataclasses import dataclass

from .._data.times import is_uneven, warn_of_uneven_step
from .stamps import ROWS, Stamp, StampKind

# Time alone cannot bound a history whose clock has stopped, or crawls.
MOST_ROWS_WHILE_STOPPED = 10_000
MOST_ROWS = 1_000_000


@dataclass(slots=True)
class Entry:
    """Where a filter stands after one row; or, if `k` is that of no row yet, at its prior.

    The leaves of the inputs are numbered, and `absent` and `borrowed` have a bit for each.
    """

    kind: StampKind | None  # None until a time has been given
    stamp: Stamp | None  # None for a prior that holds at the first row
    origin: Stamp | None  # from which `step.t` counts; None until the first row
    k: int
    log_likelihood: float  # of all the rows so far
    is_row: bool = True
    absent: int = 0  # the inputs that the row came without
    borrowed: int = 0  # those of them that are the next row's; the rest are held from before
    buffer: bytes | bytearray = b""  # only if there is a history


class History:
    """The rows of the last `seconds`, in order. The first entry is the one before them.

    Attributes:
        newest: The newest stamp when it was last trimmed.
        room: The most entries that it may hold until time moves on from that stamp.
    """

    def __init__(self, seconds: float, first: Entry) -> None:
        self.seconds = seconds
        self.entries = collections.deque([first])
        self.newest: Stamp | None = None
        self.room = MOST_ROWS

    def copy(self) -> "History":
        """Entries never change once they are committed, so the copy shares them."""
        fork = copy.copy(self)
        fork.entries = self.entries.copy()
        return fork

    def earliest(self, kind: StampKind, newest: Stamp) -> Stamp:
        """The oldest stamp that is in time. It allows for the rounding of stamps that are floats."""
        reach = self.seconds * kind.rate
        if type(newest) is int and (kind.rate > 1 or abs(newest) > 2**53):
            return newest - round(reach)
        return newest - reach - 2 * sys.float_info.epsilon * (abs(newest) + reach)

    def trim(self, kind: StampKind, newest: Stamp, spacing: "SpacingWatch | None") -> None:
        """Drop what is too old or has no room, and show `spacing` each pair that is now settled."""
        entries = self.entries
        earliest = self.earliest(kind, newest)
        if newest != self.newest:
            self.room = min(len(entries) + MOST_ROWS_WHILE_STOPPED, MOST_ROWS)
            self.newest = newest
        while len(entries) > self.room or (len(entries) > 1 and entries[1].stamp <= earliest):  # pyright: ignore
            dropped = entries.popleft()
            if spacing is not None:
                spacing(dropped, entries[0])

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

        `spans` says where each leaf of the inputs lies in a buffer.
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

    def replace_after(self, kept: int, rows: list[Entry]) -> None:
        """Keep so many entries, and follow them with these. Doing it again changes nothing."""
        entries = self.entries
        while len(entries) > kept:
            entries.pop()
        entries.extend(rows)


class SpacingWatch:
    """For a model that takes one equal step a row: warns once of a step that is unlike the first."""

    def __init__(self) -> None:
        self.usual: float | None = None
        self.warned = False

    def __call__(self, before: Entry, after: Entry) -> None:
        """Two rows that no other can come between."""
        if before.stamp is None or after.stamp is None or after.kind is None or after.kind is ROWS:
            return
        step = (after.stamp - before.stamp) / after.kind.rate
        if self.usual is None:
            self.usual = step
        if not self.warned and is_uneven(step, self.usual):
            self.warned = True
            warn_of_uneven_step(after.k, step, self.usual, "t")


def _copied(row: Entry) -> Entry:
    where = row.kind, row.stamp, row.origin, row.k, row.log_likelihood
    return Entry(*where, True, row.absent, row.borrowed, bytearray(row.buffer))


def _fill_in(bit: int, span: slice, before: Entry, rows: list[Entry]) -> None:
    """Give one leaf of the inputs to the rows that came without it. The last row never borrows."""
    value = before.buffer[span]
    for row in rows:
        if not row.absent & bit:
            value = row.buffer[span]
        elif not row.borrowed & bit:
            row.buffer[span] = value  # pyright: ignore
    for row, after in zip(rows[-2::-1], rows[:0:-1], strict=True):
        if row.borrowed & bit:
            row.buffer[span] = after.buffer[span]  # pyright: ignore

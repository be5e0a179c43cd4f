"""A live filter as it is saved: a belief, and the rows of its history that follow that belief."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from .._distributions.belief import AbstractBelief
from .._jax.saved_forms import AbstractSnapshot, AnyLength
from .buffer import RowBuffer
from .history import Entry, History
from .runner import Runner
from .stamps import STAMP_KINDS, Stamp, StampKind


class SavedRows(NamedTuple):
    """Rows in order. The first is the one that led to the belief, and is blank for a prior."""

    stamps: Float[np.ndarray, "T 2"]
    u: Float[np.ndarray, "T u"]
    y: dict[str, Float[np.ndarray, "T _"]]
    absent: Bool[np.ndarray, "T leaves"]
    borrowed: Bool[np.ndarray, "T leaves"]


class LiveSnapshot(AbstractSnapshot):
    """Everything but the model, the method, the key and the length of the history."""

    belief: AbstractBelief
    k: Int[np.ndarray, ""]
    log_likelihood: Float[np.ndarray, ""]
    started: Bool[np.ndarray, ""]  # False if the belief is the prior
    clock: Int[np.ndarray, ""]  # its place in `STAMP_KINDS`, or -1
    origin: Float[np.ndarray, " 2"]
    rows: SavedRows
    nis: Float[np.ndarray, " sensors"]
    used: Bool[np.ndarray, " m"]
    like: Runner = eqx.field(static=True)
    wrap: Callable[[Runner], Any] = eqx.field(static=True)

    @staticmethod
    def of(runner: Runner, wrap: Callable[[Runner], Any]) -> "LiveSnapshot":
        function, history, now = runner.compiled.function, runner.history, runner.now
        entries = [runner.last] if history is None else list(history.entries)
        buffer, us, ys = RowBuffer(function), [], []
        for entry in entries:
            buffer.memory[:] = now.memory if history is None else entry.buffer
            us.append(buffer.u.copy())
            ys.append(buffer.y.copy())
        buffer.memory[:] = now.memory if history is None else entries[0].buffer

        def flags(masks: list[int]) -> np.ndarray:
            leaves = range(len(function.inputs))
            return np.array([[mask >> i & 1 for i in leaves] for mask in masks], bool).view(
                AnyLength
            )

        rows = SavedRows(
            np.array([_split(entry.stamp) for entry in entries]).view(AnyLength),
            np.array(us).view(AnyLength),
            {slot.name: np.array(ys)[:, slot.span].view(AnyLength) for slot in function.readings},
            flags([entry.absent for entry in entries]),
            flags([entry.borrowed for entry in entries]),
        )
        first, clock = entries[0], runner.last.kind
        return LiveSnapshot(
            function.belief(*buffer.state),
            np.array(first.k),
            np.array(first.log_likelihood),
            np.array(first.is_row),
            np.array(-1 if clock is None else STAMP_KINDS.index(clock)),
            _split(first.origin),
            rows,
            np.array(now.nis),
            np.array(now.used),
            runner,
            wrap,
        )

    def restored(self) -> Any:
        compiled, rows = self.like.compiled, self.rows
        function, history = compiled.function, self.like.history
        lengths = {len(x) for x in (rows.stamps, rows.u, *rows.y.values(), *rows[3:])}
        if len(lengths) > 1 or 0 in lengths or not -1 <= self.clock < len(STAMP_KINDS):
            raise ValueError(
                "The file is damaged: its rows do not make up a live filter's history."
            )
        clock = None if self.clock < 0 else STAMP_KINDS[int(self.clock)]
        first, *later = (self._entry(index, clock) for index in range(len(rows.stamps)))
        first.is_row, first.origin = bool(self.started), _joined(self.origin)
        state = function.state_of(self.belief, first.k + 1, first.stamp is not None)
        runner = Runner(compiled, 0 if history is None else history.seconds, first, state)
        runner.now.u[:] = rows.u[0]
        first.buffer = bytes(runner.now.memory)
        if later:
            runner.history = runner.history or History(0, first)
            runner.replay(1, later)
            runner.history = None if history is None else runner.history
        runner.now.nis[:], runner.now.used[:] = self.nis, self.used
        return self.wrap(runner)

    def _entry(self, index: int, clock: StampKind | None) -> Entry:
        function, rows = self.like.compiled.function, self.rows
        buffer = RowBuffer(function)
        buffer.u[:] = rows.u[index]
        buffer.y[:] = np.concatenate([rows.y[slot.name][index] for slot in function.readings])
        masks = (sum(1 << int(i) for i in np.flatnonzero(flags[index])) for flags in rows[3:])
        where = clock, _joined(rows.stamps[index]), None, int(self.k), float(self.log_likelihood)
        return Entry(*where, True, next(masks), next(masks), bytes(buffer.memory))


def _split(stamp: Stamp | None) -> Float[np.ndarray, " 2"]:
    """Two floats whose sum is exactly the stamp; NaN for None."""
    if stamp is None:
        return np.full(2, np.nan)
    return np.array([float(stamp), stamp - int(float(stamp)) if isinstance(stamp, int) else 0.0])


def _joined(pair: Float[np.ndarray, " 2"]) -> Stamp | None:
    high, low = map(float, pair)
    if np.isnan(high):
        return None
    return int(high) + int(low) if high.is_integer() else high

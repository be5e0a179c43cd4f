"""A compiled step and its buffers. A row is tried in one buffer, and copied to another to commit it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._distributions.belief import AbstractBelief
from .._engine.run import counts_rows, needs_times
from .._engine.timeline import check_readings
from .._failures.causes import Cause, advice_for
from .._failures.status import NumericalError
from .._model.model import ONLY, entry_label, sensors_of
from .buffer import BufferFunction, RowBuffer
from .history import MOST_ROWS, MOST_ROWS_WHILE_STOPPED, Entry, History, SpacingWatch
from .restart import Restart
from .stamps import NUMBERS, ROWS, Stamp, StampKind, as_time, read_time
from .step import StepFunction
from .writers import writer

# A larger covariance is worked out through JAX, and only if it is asked for.
_SMALL = 64
# Without times, `at` takes a step for each row. More than this is a time given by mistake.
_MOST_ROWS_AHEAD = 10_000


class CompiledStep(NamedTuple):
    """What copies of a filter share."""

    function: StepFunction
    step: BufferFunction
    cov: BufferFunction | None  # for a small state that does not hold its covariance as a matrix
    size: int  # of the covariance
    restart: Restart

    @staticmethod
    def of(function: StepFunction, prior: AbstractBelief) -> "CompiledStep":
        state = function.examples[:2]
        size, cov = jax.eval_shape(function.moments, *state)[1].shape[0], None
        if function.cov is None and size <= _SMALL:
            cov = BufferFunction(lambda *state: function.moments(*state)[1:], *state)
        step = BufferFunction(function.advance, *function.examples)
        function.drop_trace()
        return CompiledStep(function, step, cov, size, Restart(function, prior, size))


class Runner:
    """The state of a live filter, and what changes it. One thread at a time may call it.

    Attributes:
        now: The last row, and the state after it.
        last: Where the filter stands.
        history: The rows that can be replayed; None if none are kept.
    """

    def __init__(self, compiled: CompiledStep, seconds: float, start: Entry, state: Any) -> None:
        self.compiled, function = compiled, compiled.function
        self.now, self.trial, self._past = (
            RowBuffer(function),
            RowBuffer(function),
            RowBuffer(function),
        )
        row, outputs = self.trial.row, self.trial.outputs
        self._from_now = compiled.step.bind([*self.now.state, *row], outputs)
        self._from_past = compiled.step.bind([*self._past.state, *row], outputs)
        if compiled.cov is not None:
            self._cov = np.zeros((compiled.size,) * 2, function.dtype)
            buffers = self.now, self.trial
            self._find_cov = {each: compiled.cov.bind(each.state, [self._cov]) for each in buffers}

        names = {slot.name: 0 for slot in function.readings}
        sensors = jax.tree.structure(names if function.named else names[ONLY])
        self._write_y = writer(sensors, function.readings, self.trial.y, "y")
        self._write_u = writer(function.input_structure, function.inputs, self.trial.u, "u")
        self._y, self._silence = self.trial.y.data, np.full_like(self.trial.y, np.nan).data
        self._named, self._has_inputs = function.named, bool(function.inputs)
        self._u, self._last_u = self.trial.u.data, self.now.u.data
        self._continuous = needs_times(function.run.model)
        self._spacing = SpacingWatch() if counts_rows(function.run.model) else None

        self.now.state[0][:], self.now.state[1][:] = state
        self.now.mean[:] = function.belief(*state).mean
        self.last, self.history = start, History(seconds, start) if seconds else None
        start.buffer = bytes(self.now.memory)

    def step(self, y: Any, t: Any, u: Any) -> None:
        last, history, trial = self.last, self.history, self.trial
        if t is None:
            kind, stamp = ROWS, last.k + 1
        else:
            kind, stamp = read_time(t, "t", last.stamp)
        if kind is not last.kind:
            self._check_first(kind)
        if self._named or y is None:
            self._y[:] = self._silence
        self._write_y(y)
        absent = self._put_inputs(u) if self._has_inputs or u is not None else 0
        if last.stamp is not None and stamp < last.stamp:
            return self._insert(kind, stamp, absent)
        entry = self._take(self._from_now, last, kind, stamp)
        if history is None:
            if self._spacing is not None:
                self._spacing(last, entry)
            self.now.memory[:], self.last = trial.memory, entry
            return
        entry.absent, entry.buffer = absent, trial.memory.tobytes()
        self.now.memory[:], self.last = trial.memory, entry
        history.entries += (entry,)  # Unlike a call, this leaves Ctrl-C no gap after the commit.
        history.trim(kind, stamp, self._spacing)

    def ahead(self, t: Any, u: Any) -> RowBuffer:
        """A buffer with the state at a time that no row has reached, valid until the next call."""
        last = self.last
        kind, stamp = self._read_time_or_row(t)
        if kind is ROWS and stamp - last.k > _MOST_ROWS_AHEAD:
            raise ValueError(
                f"This filter's rows have no times, so t must be a row's number, at most "
                f"{_MOST_ROWS_AHEAD:,} past its last, {last.k}; got {t}."
            )
        if last.stamp is not None and stamp < last.stamp:
            raise ValueError(f"at looks ahead, so t must not be before {self.time}; got {t}.")
        if last.stamp is None or stamp == last.stamp:
            self._write_u(u)
            return self.now
        self._y[:] = self._silence
        self._put_inputs(u)
        last = self._take(self._from_now, last, kind, last.k + 1 if kind is ROWS else stamp)
        while kind is ROWS and last.k < stamp:
            self._past.memory[:] = self.trial.memory
            last = self._take(self._from_past, last, kind, last.k + 1)
        return self.trial

    def replay(self, kept: int, rows: list[Entry], reported: int = -1) -> None:
        """Take these rows after the history's first `kept` entries; all of them, or else none."""
        history, trial, taken = self.history, self.trial, []
        assert history is not None
        entry = history.entries[kept - 1]
        for row in rows:
            assert row.kind is not None and row.stamp is not None
            self._past.memory[:], trial.memory[:] = entry.buffer, row.buffer
            entry = self._take(self._from_past, entry, row.kind, row.stamp)
            entry.absent, entry.borrowed = row.absent, row.borrowed
            entry.buffer = trial.memory.tobytes()
            taken.append(entry)
        trial.memory[trial.report_span] = taken[reported].buffer[trial.report_span]
        try:
            self._commit(entry, kept, taken)
        except BaseException:  # Ctrl-C must not leave the history half replaced.
            self._commit(entry, kept, taken)
            raise

    def reset(self, belief: AbstractBelief, t: Any) -> None:
        """Go on from this belief at time `t`, or where the filter stands if that is None."""
        entry = dataclasses.replace(self.last, absent=0, borrowed=0)
        if t is not None:
            entry.kind, entry.stamp = self._read_time_or_row(t)
            if entry.kind is ROWS:
                entry.k = int(entry.stamp)
        reals, integers, mean = self.compiled.restart(belief, entry.k + 1, entry.stamp is not None)
        trial = self.trial
        trial.memory[:] = self.now.memory
        trial.state[0][:] = reals
        trial.state[1][:] = integers
        trial.mean[:] = mean
        entry.buffer = trial.memory.tobytes()
        history = None if self.history is None else History(self.history.seconds, entry)
        # One statement leaves Ctrl-C no gap.
        self.now.memory[:], self.last, self.history = trial.memory, entry, history

    def copy(self) -> "Runner":
        fork = Runner(self.compiled, 0, dataclasses.replace(self.last), self.now.state)
        fork.now.memory[:], fork.last = self.now.memory, self.last
        if self.history is not None:
            fork.history = self.history.copy()
        return fork

    @property
    def time(self) -> Any:
        last = self.last
        return None if last.stamp is None else as_time(last.kind or NUMBERS, last.stamp)

    def cov(self, buffer: RowBuffer) -> np.ndarray:
        function = self.compiled.function
        if function.cov is not None:
            return buffer.state[0][function.cov.span].reshape(function.cov.shape).copy()
        if self.compiled.cov is None:
            return np.array(function.belief(*buffer.state).cov)
        self._find_cov[buffer]()
        return self._cov.copy()

    def std(self) -> np.ndarray:
        if self.compiled.function.cov is None and self.compiled.cov is None:
            return np.array(self.compiled.function.belief(*self.now.state).std)
        return np.sqrt(np.maximum(self.cov(self.now).diagonal(), 0))

    def _commit(self, last: Entry, kept: int, rows: list[Entry]) -> None:
        """Stand where the trial buffer does, after a replay."""
        assert self.history is not None
        self.history.replace_after(kept, rows)
        self.now.memory[:] = self.trial.memory
        self.last = last

    def _read_time_or_row(self, t: Any) -> tuple[StampKind, Stamp]:
        """A time of the filter's own kind, which is a row's number if its rows have no times."""
        last = self.last
        kind, stamp = read_time(t, "t", last.stamp)
        if last.kind is ROWS and kind is NUMBERS:
            if stamp % 1 or abs(stamp) >= 2**63:
                raise ValueError(
                    f"This filter's rows have no times, so t must be a row's number; got {t}."
                )
            return ROWS, int(stamp)
        if kind is not last.kind:
            self._check_first(kind)
        return kind, stamp

    def _put_inputs(self, u: Any) -> int:
        """Write what is given over the last row's inputs, and say what is not."""
        self._u[:] = self._last_u
        absent = self._write_u(u)
        if absent and not self.last.is_row:
            raise ValueError(
                "u must be given in full until a row has been taken: there is no earlier input to "
                "hold, and inputs= is only an example."
            )
        return absent

    def _take(
        self, call: Callable[[], None], before: Entry, kind: StampKind, stamp: Stamp
    ) -> Entry:
        """Run the row that has been written in the trial buffer."""
        trial, origin, rate = self.trial, before.origin, kind.rate
        if origin is None:
            origin = stamp if kind.dated else 0
        trial.t[0] = (stamp - origin) / rate
        trial.dt[0] = 0.0 if before.stamp is None else (stamp - before.stamp) / rate
        call()
        if trial.code[0]:
            raise self._failure(before.k + 1, kind, stamp)
        total = before.log_likelihood + trial.log_likelihood[0]
        return Entry(kind, stamp, origin, before.k + 1, total)

    def _insert(self, kind: StampKind, stamp: Stamp, absent: int) -> None:
        history, newest = self.history, self.last.stamp
        assert newest is not None
        place = 0 if history is None else history.place(stamp)
        if history is None or not place or stamp < history.earliest(kind, newest):
            raise self._too_late(kind, stamp, newest)
        late = Entry(kind, stamp, None, 0, 0.0, absent=absent, buffer=self.trial.memory.tobytes())
        kept, rows = history.with_row(late, place, self.trial.input_spans)
        self.replay(kept, rows, place - kept)
        history.trim(kind, newest, self._spacing)

    def _too_late(self, kind: StampKind, stamp: Stamp, newest: Stamp) -> ValueError:
        t, history = as_time(kind, stamp), self.history
        first = self.last if history is None else history.entries[0]
        if kind is ROWS:
            return ValueError(
                f"Without t, the first row is at time k0={stamp}; t0 must not be later; got {newest}."
            )
        if not first.is_row and first.stamp is not None and stamp < first.stamp:
            return ValueError(f"t must not be before t0={as_time(kind, first.stamp)}; got {t}.")
        if history is None:
            why = "Give Live a history= at least that long, to take late readings."
        elif stamp < history.earliest(kind, newest):
            why = f"That is older than history={history.seconds:g}; make that longer to take it."
        else:
            why = (
                "The history does not reach back so far. It holds nothing from before a reset or "
                f"beyond what was saved, at most {MOST_ROWS:,} rows, and at most "
                f"{MOST_ROWS_WHILE_STOPPED:,} more while the time stands still."
            )
        late = (newest - stamp) / kind.rate
        return ValueError(f"The row at t={t} is {late:g} late: the last is at {self.time}. {why}")

    def _check_first(self, kind: StampKind) -> None:
        """A kind of stamp that is not yet the filter's may become so at its first row."""
        last = self.last
        if last.kind is ROWS:
            raise ValueError("t was given, but earlier rows had none. Give it always, or never.")
        if kind is not ROWS:
            if last.kind not in (None, kind):
                assert last.kind is not None
                others = "the earlier rows" if last.is_row else "t0 or start"
                raise TypeError(f"t must be {last.kind.name}, like {others}; got {kind.name}.")
        elif last.is_row:
            raise ValueError("t is needed, since earlier rows had it. Give it always, or never.")
        elif self._continuous:
            raise ValueError("The dynamics run in continuous time, so each row needs t.")
        elif self.history is not None or last.kind not in (None, NUMBERS):
            raise ValueError("With history=, or with dates in t0 or start, each row needs t.")

    def _failure(self, k: int, kind: StampKind, stamp: Stamp) -> Exception:
        function, cause = self.compiled.function, Cause(self.trial.code[0])
        if cause is Cause.READING:
            model = function.run.model
            for slot in function.readings:
                space, label = (
                    sensors_of(model)[slot.name].space,
                    entry_label(model, "y", slot.name),
                )
                check_readings(self.trial.y[slot.span], space, label, True)
        when = "" if kind is ROWS else f" (t={as_time(kind, stamp)})"
        error = ValueError if cause in (Cause.READING, Cause.INPUT, Cause.TIMES) else NumericalError
        advice = advice_for(cause + function.run.flags)
        return error(f"Failed at row {k}{when}: {advice} The filter is as it was.")

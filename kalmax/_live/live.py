"""The filter that a user steps."""

import threading
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Int, PRNGKeyArray

from .._checks.arrays import Numbers, as_numbers
from .._data.stamps import Time
from .._distributions.belief import AbstractBelief
from .._distributions.gaussian import Gaussian, gaussian
from .._engine.method import AbstractMethod
from .._engine.results import AnyBelief
from .._jax.saved_forms import AbstractStateful
from .._model.model import Model, PerSensor, Readings, as_given
from .._model.values import Inputs
from .history import Entry
from .read_only import USE_RESET, ReadOnlyArray, read_only
from .runner import CompiledStep, Runner
from .snapshot import LiveSnapshot
from .stamps import read_time
from .step import StepFunction


class Live(AbstractStateful):
    """A filter with state, which takes one row at a time. Its steps equal `filter` on those rows.

    It is compiled when it is made, with the model's numbers as they are then, in the prior's precision.
    A step that raises leaves it as it was. Threads may share it, `copy.copy` forks it, and `save` and
    `load` store it.

    Args:
        model: As in `filter`, but with no `PerRow`.
        method: As in `filter`.
        inputs: An example of one row's inputs. Only its structure, shapes and kinds of number count,
            so write real numbers as floats.
        t0: As in `filter`.
        k0: As in `filter`.
        history: How late a row may be, in the unit of `t`, which is seconds for dates.
        key: As in `filter`.
        start: For dates, the moment from which `step.t` counts; by default the first row's.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
        >>> live = kx.Live(model, history=1.0)
        >>> live.step(2.0, t=10.0)
        >>> live.step(6.0, t=11.0)
        >>> live.step(4.0, t=10.5)  # late
        >>> print(live.t, live.mean.round(2), live.std.round(2))
        11.0 [3.] [0.5]
    """

    def __init__(
        self,
        model: Model,
        method: AbstractMethod | None = None,
        *,
        inputs: Inputs = None,
        t0: Time | None = None,
        k0: Int[ArrayLike, ""] | int = 0,
        history: Numbers = 0,
        key: PRNGKeyArray | None = None,
        start: Time | None = None,
    ) -> None:
        seconds, first = _as_seconds(history), _first_entry(t0, start)
        lead = None if t0 is None else 0.0  # The runner differences the stamps.
        function = StepFunction(model, method, inputs=inputs, t0=lead, k0=k0, key=key)
        first.k = int(function.run.timeline.k0) - 1
        self._hold(
            Runner(CompiledStep.of(function, model.prior), seconds, first, function.initial[:2])
        )

    def step(self, y: Readings | None, *, t: Time | None = None, u: Inputs = None) -> None:
        """Take one row: predict to its time, and update with its readings.

        A late row is put in its place, after any with the same time, and the later rows are replayed.

        Args:
            y: The reading, with NaN for missing elements, or None if all are. For named sensors, a
                dict of those that reported.
            t: The row's time: a number, a duration or a date. Give it for every row or for none.
            u: The inputs that drive the transition into this row. Whatever is None or left out is
                held from the row before; a late row takes it from the interval that it falls in.

        Raises:
            NumericalError: If this row fails, or one that is replayed. It names the cause and a remedy.
            ValueError: If the row does not fit the model, or is later than `history` allows.

        Examples:
            >>> import kalmax as kx
            >>> sensors = {"fine": kx.LinearSensor(1, 1), "coarse": kx.LinearSensor(1, 9)}
            >>> dynamics = kx.LinearDynamics(1, 0, control=1)
            >>> live = kx.Live(kx.Model(kx.Gaussian(0, 1), dynamics, sensors), inputs=0.0)
            >>> live.step({"fine": 2.0}, u=0.0)
            >>> live.step(None, u=3.0)
            >>> print(live.mean.round(2))
            [4.]
        """
        with self._lock:
            self._runner.step(y, t, u)

    def at(self, t: Time, u: Inputs = None) -> Gaussian:
        """Predict ahead, as a row without readings would, and change nothing.

        Args:
            t: A time at or after the last row's. If rows have no times, the number of a row.
            u: The inputs until then, as in `step`.

        Returns:
            The `mean` and `cov` at that time, as NumPy arrays, whatever the method is.

        Examples:
            >>> import kalmax as kx
            >>> dynamics = kx.models.constant_velocity(0.1, dims=1)
            >>> model = kx.Model(kx.Gaussian([0, 2], 1), dynamics, kx.LinearSensor([[1, 0]], 1))
            >>> live = kx.Live(model, t0=0.0)
            >>> print(live.at(1.5).mean.round(2), live.mean)
            [3. 2.] [0. 2.]
        """
        with self._lock:
            buffer = self._runner.ahead(t, u)
            return gaussian(buffer.mean.copy(), self._runner.cov(buffer))

    def reset(self, belief: AbstractBelief, *, t: Time | None = None) -> None:
        """Go on from this belief, with no compiling. It clears the history.

        The count of rows, the total `log_likelihood` and the held inputs carry on.

        Args:
            belief: The new estimate: a `Gaussian`, or whatever else the method takes as a prior. A
                kind that is unlike the model's prior and this filter's `belief` is compiled once.
            t: The time at which it holds, which may be earlier or later than the last row's. If
                rows have no times, the number of a row. By default the time stays as it is.

        Raises:
            ValueError: If the belief is not valid or does not fit the model. Nothing is changed.
            NumericalError: If the method's form cannot hold it. Nothing is changed.

        Examples:
            >>> import kalmax as kx
            >>> dynamics = kx.LinearDynamics(1, lambda step: step.dt)
            >>> live = kx.Live(kx.Model(kx.Gaussian(0, 1), dynamics, kx.LinearSensor(1, 1)))
            >>> live.step(2.0, t=0.0)
            >>> live.reset(kx.Gaussian(50, 1), t=10.0)
            >>> live.step(54.0, t=12.0)
            >>> print(live.mean.round(2), live.cov.round(2))
            [53.] [[0.75]]
        """
        with self._lock:
            self._runner.reset(belief, t)

    @property
    def mean(self) -> Float[np.ndarray, " size"]:
        """The mean of the state at the last row. It is read-only: `reset` changes it."""
        with self._lock:
            mean = self._mean.copy()
        # This is read at every step, and `read_only` would take twice as long.
        mean.setflags(False)  # pyright: ignore
        return mean

    @property
    def cov(self) -> Float[np.ndarray, "n n"]:
        """Its covariance."""
        with self._lock:
            return read_only(self._runner.cov(self._runner.now))

    @property
    def std(self) -> Float[np.ndarray, " n"]:
        """The standard deviation of each element."""
        with self._lock:
            return read_only(self._runner.std())

    @property
    def names(self) -> tuple[str, ...] | None:
        """The model's name for each element of `mean`, if it has names."""
        return self._model.names

    @property
    def tangent_names(self) -> tuple[str, ...] | None:
        """The same for `cov` and `std`, in which a quaternion has three elements and not four."""
        return self._model.tangent_names

    @property
    def belief(self) -> AnyBelief:
        """The belief in the method's own form. As a prior, with `t0=t` and `k0=k + 1`, it resumes."""
        with self._lock:
            belief = self._function.belief(*self._runner.now.state)
        return jax.tree.map(lambda x: read_only(x) if type(x) is np.ndarray else x, belief)

    @property
    def t(self) -> Any:
        """The time of the last row, or its number if rows have no times; before any, `t0`."""
        return self._runner.time

    @property
    def k(self) -> int:
        """The number of the last row; before any, `k0 - 1`."""
        return self._runner.last.k

    @property
    def log_likelihood(self) -> np.float64:
        """The log density of all the elements used so far."""
        return np.float64(self._runner.last.log_likelihood)

    @property
    def nis(self) -> PerSensor:
        """As in `filter`, for the row that was given last, even if it was late."""
        with self._lock:
            nis, slots = self._runner.now.nis, self._function.readings
            return as_given(self._model, {slot.name: nis[i] for i, slot in enumerate(slots)})

    @property
    def used(self) -> PerSensor:
        """For each element of that row's reading, whether it was present and passed the gate."""
        with self._lock:
            used, slots = self._runner.now.used, self._function.used
            return as_given(self._model, {slot.name: used[slot.span].copy() for slot in slots})

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("mean", "cov", "std", "belief", "t", "k"):
            raise AttributeError(f"live.{name} cannot be set. {USE_RESET} It takes t= too.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        kernel = self._runner.compiled.step.name
        return f"Live(t={self.t}, k={self.k}, mean={self.mean}, kernel={kernel!r})"

    def __copy__(self) -> "Live":
        with self._lock:
            return _holding(self._runner.copy())

    def __deepcopy__(self, memo: dict[int, Any]) -> "Live":
        return self.__copy__()

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Live holds compiled code, so it cannot be pickled. Use kalmax.save.")

    def _snapshot(self) -> LiveSnapshot:
        with self._lock:
            return LiveSnapshot.of(self._runner, _holding)

    def _hold(self, runner: Runner) -> None:
        self._runner = runner
        self._lock = threading.Lock()
        self._mean = runner.now.mean.view(ReadOnlyArray)
        self._function = runner.compiled.function
        self._model = self._function.run.model


def _holding(runner: Runner) -> Live:
    live = Live.__new__(Live)
    live._hold(runner)
    return live


def _as_seconds(history: Any) -> float:
    seconds = np.asarray(as_numbers(history, "history"))
    if seconds.ndim or seconds.dtype == bool or not 0 <= seconds < np.inf:
        raise ValueError(
            f"history must be one length of time, finite and not negative; got {history}."
        )
    return float(seconds)


def _first_entry(t0: Any, start: Any) -> Entry:
    """Where a filter stands at its prior."""
    kind, stamp = (None, None) if t0 is None else read_time(t0, "t0")
    if start is None:
        return Entry(kind, stamp, None, -1, 0.0, is_row=False)
    own, origin = read_time(start, "start")
    if not own.dated:
        raise ValueError(f"start applies to dates only; got {own.name}.")
    if kind is not None and kind is not own:
        raise TypeError(f"start must be {kind.name}, like t0; got {own.name}.")
    return Entry(own, stamp, origin, -1, 0.0, is_row=False)

"""The times of the rows, differenced before precision can be lost."""

import warnings
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt8
from typing_extensions import TypeAliasType

from .._checks.arrays import AnyArray, Numbers, as_floats, as_numbers
from .._checks.durations import seconds_between
from .._display.reprs import PublicModule
from .._failures.causes import Cause
from .._failures.status import Status, fail_unless, followed_by, status_of, with_failure
from .._jax.trees import assembled, is_traced, replaced
from .stamps import UNSEEN, Stamps, Time, packed, read_like, read_stamps, unpacked

# A step is too coarse when it spans fewer than this many representable times.
_RESOLVED = 100
# Equal stamps are taken at their word only where the dtype resolves steps of this length.
_FINEST_REPEAT = 1e-3
# Even steps are within this factor of the usual one: calendar months are, and a skipped row is not.
_EVEN = 1.4


class Times(PublicModule):
    """Time stamps differenced on the host in float64, to pass as `times=` through your own `jit`.

    Verbs do this for concrete stamps. Inside `jit` it is too late: float32 cannot tell epoch times a
    minute apart.

    Args:
        stamps: Numbers, `datetime64`, durations, `datetime` objects or a pandas index, zoned or
            not. They never decrease, and may repeat.
        t0: The time of the prior, if that is before the first row.
        start: For dates, the moment from which `step.t` counts seconds; by default the first stamp.
            Give every chunk of one log the same `start`.

    Attributes:
        t: Each row's time.
        dt: The time since the row before.

    Examples:
        >>> import kalmax as kx
        >>> print(kx.Times([1_700_000_000.0, 1_700_000_000.5, 1_700_000_002.0]).dt)
        [0.  0.5 1.5]
    """

    t: Float[Array, " T"]
    dt: Float[Array, " T"]
    _remainder: Float[Array, ""]  # what rounding took from t[0]
    _ends: UInt8[Array, " bytes"] | None  # the last stamp and the start, `packed`
    status: Status
    _leads: bool = eqx.field(static=True)  # whether a transition leads to row 0
    _numeric: bool = eqx.field(static=True)

    _repr_hidden: ClassVar[tuple[str, ...]] = ("status",)

    def __init__(
        self, stamps: Numbers, *, t0: Time | None = None, start: Time | None = None
    ) -> None:
        if is_traced(stamps):
            times = _traced(jnp.asarray(as_numbers(stamps, "times")))
        elif is_traced(t0):
            times = _concrete(stamps, None, start)
        else:
            times, t0 = _concrete(stamps, t0, start), None
        self.t, self.dt, self._remainder, self._ends = times[:4]
        self.status, self._leads, self._numeric = times[4:]
        if t0 is not None:
            self.dt, self.status = self._lead(t0)
            self._leads = True

    def _lead(self, t0: Any) -> tuple[Array, Status]:
        if not self._numeric:
            raise TypeError("For dates, give t0 with the stamps: kalmax.Times(stamps, t0=t0).")
        t0 = _scalar(as_numbers(t0, "t0"))
        rounded = t0.astype(self.t.dtype)
        lost = (t0 - rounded.astype(t0.dtype)).astype(self.t.dtype)
        lead = (self.t[0] - rounded) + (self._remainder - lost)
        _check_lead(lead, t0, self.t[0])
        status = status_of(fail_unless(jnp.isfinite(lead) & (lead >= 0), Cause.TIMES), 0)
        if is_traced(t0) and jnp.issubdtype(t0.dtype, jnp.floating):
            coarse = _unresolved(rounded, lead) & (_spacing(rounded) > _FINEST_REPEAT)
            status = with_failure(status, fail_unless(~coarse, Cause.COARSE_TIMES), 0)
        dt = jnp.concatenate([lead[None], self.dt[1:]])
        return dt, followed_by(status, self.status)


TimesLike = TypeAliasType("TimesLike", Numbers | Times)
"""Each row's time: numbers, durations, dates, a pandas index, or a `Times`."""


def _check_vector(stamps: AnyArray) -> None:
    if stamps.ndim != 1 or not len(stamps):
        raise ValueError(f"times must be a vector with one stamp a row; got shape {stamps.shape}.")


def _scalar(stamp: Any) -> Any:
    if stamp.ndim:
        raise ValueError(f"t0 must be one time; got shape {stamp.shape}.")
    return stamp


def _check_lead(lead: Any, t0: Any, first: Any) -> None:
    if not is_traced(lead) and not lead >= 0:
        raise ValueError(f"t0 must be at or before the first of times; got {t0} and {first}.")


def check_resolved(stamps: np.ndarray, name: str) -> None:
    """Refuse sorted stamps whose dtype has rounded away their spacing."""
    if stamps.dtype.kind != "f" or stamps.dtype.itemsize >= 8:
        return
    if _too_coarse(stamps, np.diff(stamps.astype(float), prepend=stamps[:1])):
        raise ValueError(
            f"{name} are too coarse in {stamps.dtype} for their own spacing. Pass the stamps as a "
            "float64 NumPy array, or count them from a nearer start."
        )


def warn_if_uneven(times: Times) -> None:
    """For a model that takes one equal step a row."""
    first = 0 if times._leads else 1
    if is_traced(times.dt) or len(times.dt) < first + 2:
        return
    steps = np.asarray(times.dt)[first:]
    usual = np.quantile(steps, 0.5, method="lower")
    if (uneven := is_uneven(steps, usual)).any():
        row = uneven.argmax()
        warn_of_uneven_step(row + first, steps[row], usual, "times=")


def is_uneven(step: Any, usual: Any) -> Any:
    return (step > _EVEN * usual) | (_EVEN * step < usual)


def warn_of_uneven_step(row: Any, step: Any, usual: Any, argument: str) -> None:
    warnings.warn(
        f"This model takes one equal step a row, but the step into row {row} is {step:g}, where "
        f"{usual:g} is usual. Put in each skipped row, with NaN for its reading. If the rows are "
        f"meant to count as even, leave out {argument}.",
        stacklevel=3,
    )


def _concrete(given: Any, t0: Any, start: Any) -> tuple[Any, ...]:
    stamps = read_stamps(given, "times")
    values = stamps.values
    _check_vector(values)
    dt = seconds_between(values, np.concatenate([values[:1], values[:-1]]))
    if (dt < 0).any():
        row = np.flatnonzero(dt < 0)[0]
        raise ValueError(
            f"times must never decrease, but they go back at row {row}, from {values[row - 1]} to "
            f"{values[row]}. Sort the rows, or use kalmax.merge."
        )
    check_resolved(values, "times")
    if t0 is not None:
        dt[0] = seconds_between(values[0], _scalar(read_like(stamps, "times", t0, "t0")))
        _check_lead(dt[0], t0, values[0])
    dated = values.dtype.kind == "M"
    zero = values[0] if dated else np.zeros((), values.dtype)
    if start is not None:
        if not dated:
            raise ValueError(f"start applies to dates only; times are {stamps.kind}.")
        zero = _scalar(read_like(stamps, "times", start, "start"))
    t = seconds_between(values, zero)
    rounded = as_floats(t, "times")
    remainder = as_floats(t[0] - np.float64(rounded.dtype.type(t[0])), "times")
    ok = Status(np.zeros((), np.int32), np.full((), -1, np.int32))  # pyright: ignore
    ends = packed(stamps._replace(values=values[-1]), zero)
    return rounded, as_floats(dt, "times"), remainder, ends, ok, t0 is not None, not dated


def _traced(stamps: Array) -> tuple[Any, ...]:
    _check_vector(stamps)
    before = jnp.concatenate([stamps[:1], stamps[:-1]])
    steps = stamps - before
    if jnp.issubdtype(steps.dtype, jnp.signedinteger):  # A step that wrapped is right unsigned.
        steps = steps.astype(f"uint{8 * steps.dtype.itemsize}")
    t, dt = as_floats(stamps, "times"), as_floats(steps, "times")
    bad = ~jnp.isfinite(t) | (stamps < before)
    status = status_of(fail_unless(~jnp.any(bad), Cause.TIMES), jnp.argmax(bad))
    if jnp.issubdtype(stamps.dtype, jnp.floating):
        first = jnp.argmax(_unresolved(t, dt) & (jnp.arange(len(t)) > 0))
        status = with_failure(status, fail_unless(~_too_coarse(t, dt), Cause.COARSE_TIMES), first)
    return t, dt, jnp.zeros((), t.dtype), UNSEEN, status, False, True


def _spacing(t: Any) -> Any:
    return abs(t) * float(jnp.finfo(t.dtype).eps)


def _unresolved(t: Any, dt: Any) -> Any:
    return (dt < _RESOLVED * _spacing(t)) & ((dt > 0) | (_spacing(t) > _FINEST_REPEAT))


def _too_coarse(t: Any, dt: Any) -> Any:
    """Whether most steps are unresolved. Steps that are all equal show that nothing was rounded."""
    steps = dt[1:]
    exact = ((steps == steps[:1]) & (steps > 0)).all()
    return (2 * _unresolved(t[1:], steps).sum() > len(steps)) & ~exact


def with_lead(times: Times, t0: Any) -> Times:
    """These times, with a transition from `t0` into the first."""
    if times._leads:
        raise ValueError("t0 was given twice: to Times and to the verb.")
    dt, status = times._lead(t0)
    return replaced(times, dt=dt, status=status, _leads=True)


def has_lead(times: Times) -> bool:
    return times._leads


def exact_ends(times: Times) -> UInt8[Array, " bytes"]:
    return jnp.asarray(UNSEEN if times._ends is None else times._ends)


def times_of(t: Array, dt: Array, status: Status, ends: Any = UNSEEN) -> Times:
    """Times that were differenced before, with a step into the first."""
    fields = {"_remainder": np.zeros((), t.dtype), "_ends": ends, "_leads": True, "_numeric": True}
    return assembled(Times, t=t, dt=dt, status=status, **fields)


def counted_from(times: Times, start: Stamps) -> Times:
    """Dates, with `t` counted from another start. Other times stay as they are."""
    last, own = unpacked(times._ends) or (None, None)
    if last is None or own is None:
        return times
    moment = read_like(own, "times", start, "The result's times")
    t = as_floats(np.asarray(times.t, float) + seconds_between(own.values, moment), "times")
    return replaced(times, t=t, _ends=packed(last, moment))

"""What a result remembers of its rows, so that other verbs can go over them again, or go on from them."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from .._checks.arrays import float_dtype
from .._failures.causes import Cause
from .._failures.status import Status, fail_unless, status_of
from .._jax.host import namespace, on_device, on_host
from .._jax.saved_forms import AbstractSavedApart
from .._jax.trees import is_traced, replaced
from .stamps import UNSEEN, Time, unpacked
from .times import Times, counted_from, exact_ends, has_lead, times_of, with_lead

# What a clock knows. One from a file of the first release knows nothing.
UNKNOWN = 0
ROWS = 1
TIMES = 2


class Clock(AbstractSavedApart):
    """The numbers and times of a run's rows. Without `times=`, a row's time is its number.

    Every run gives the same fields, so that `jax.tree.map` can take results together.
    """

    k0: Int[Array, "*batch"]
    leads: Int[Array, "*batch"]  # 1 if a transition led to row 0; flags could not be subtracted
    lead: Float[Array, "*batch"]  # the step into row 0
    t: Float[Array, "*batch T"]
    dt: Float[Array, "*batch T"]
    ends: UInt8[Array, "*batch bytes"]  # as in `Times`
    kind: Int[Array, "*batch"]

    @staticmethod
    def of_times(k0: Any, leads: Any, times: Times, dtype: Any) -> "Clock":
        counts = jnp.asarray(k0), jnp.asarray(leads, jnp.int32)
        steps = times.dt[0].astype(dtype), times.t, times.dt
        return Clock(*counts, *steps, exact_ends(times), jnp.int32(TIMES))

    @staticmethod
    def of_rows(k0: Any, leads: Any, lead: Any, length: int) -> "Clock":
        xp = namespace(k0, leads, lead)
        k0, leads, lead = on_host((k0, leads, lead))
        rows = xp.arange(length, dtype=np.int32)
        t = (k0[..., None] + xp.broadcast_to(rows, (*np.shape(k0), length))).astype(float_dtype())
        dt = xp.where(xp.broadcast_to(rows == 0, t.shape), lead[..., None], 1).astype(t.dtype)
        ends = xp.broadcast_to(UNSEEN, (*np.shape(k0), len(UNSEEN)))
        kind = xp.full(np.shape(k0), ROWS, np.int32)
        return on_device(Clock(k0, xp.asarray(leads, np.int32), lead, t, dt, ends, kind))

    def is_surely(self, kind: int) -> bool:
        """False within a transformation that was given the result, which hides its kind."""
        return not is_traced(self.kind) and bool(np.all(np.asarray(self.kind) == kind))

    @property
    def status(self) -> Status:
        return status_of(fail_unless(self.kind != UNKNOWN, Cause.TIMES))

    def _as_saved(self) -> Self | None:
        if self.is_surely(UNKNOWN):
            return None
        saved = replaced(self, leads=np.asarray(self.leads, bool))
        if self.is_surely(ROWS):
            return replaced(saved, t=None, dt=None, ends=None, kind=None)
        return replaced(saved, kind=None) if self.is_surely(TIMES) else saved

    def _as_loaded(self, saved: Any) -> Any:
        if saved is None:
            return on_device(jax.tree.map(np.zeros_like, on_host(self)))
        if saved.t is None:
            return Clock.of_rows(saved.k0, saved.leads, saved.lead, self.t.shape[-1])
        kind = np.full(np.shape(saved.k0), TIMES, np.int32) if saved.kind is None else saved.kind
        return on_device(replaced(saved, leads=np.asarray(saved.leads, np.int32), kind=kind))

    def onward(self, steps: int) -> Times:
        """So many more rows, at the median of the steps that were not zero."""
        if self.is_surely(TIMES) and not is_traced(self.dt) and not np.any(np.asarray(self.dt) > 0):
            raise ValueError(
                "This result's rows are all at one time, so give the next ones as times=."
            )
        return times_of(*_onward(self, steps))

    def followed_by(self, times: Any, t0: Time | None) -> Times:
        """Later times on this clock: a step leads to them from its last row, unless `t0` is given."""
        last, start = unpacked(self.ends) or (self._last(), None)
        if isinstance(times, Times):
            if t0 is not None or not has_lead(times):
                times = with_lead(times, getattr(last, "values", last) if t0 is None else t0)
            return times if start is None else counted_from(times, start)
        if is_traced(times) and start is not None:
            raise TypeError("This result's times are dates, so times must be dates too.")
        last = getattr(last, "values", last) if is_traced(times) else last
        return Times(times, t0=last if t0 is None else t0, start=start)

    def _last(self) -> Array:
        if not is_traced(self.kind):
            return self.t[-1]
        return jnp.where(self.kind == UNKNOWN, jnp.nan, self.t[-1])


@functools.partial(jax.jit, static_argnums=1)
def _onward(clock: Clock, steps: int) -> tuple[Array, Array, Status]:
    dt = jnp.where(clock.kind == ROWS, 1, clock.dt)
    moves = jnp.sum(dt > 0)
    usual = jnp.sort(dt)[len(dt) - moves + (moves - 1) // 2]
    t = clock.t[-1] + usual * jnp.arange(1, steps + 1, dtype=clock.t.dtype)
    return t, jnp.full(steps, usual), status_of(fail_unless(moves > 0, Cause.TIMES))

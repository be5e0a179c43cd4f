"""What a result remembers of its rows, so that other verbs can go over them again, or go on from them."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8

from .._base.causes import Cause
from .._base.status import Status, fail_unless, status_of
from .._jax.trees import is_traced
from .stamps import Time, unpacked
from .times import Times, counted_from, has_lead, times_of, with_lead


class Clock(eqx.Module):
    """The numbers of a run's rows, and their times if it had any."""

    k0: Int[Array, "*batch"]
    leads: Bool[Array, "*batch"]  # whether a transition led to row 0
    lead: Float[Array, "*batch"]  # the step into row 0
    t: Float[Array, "*batch T"] | None
    dt: Float[Array, "*batch T"] | None
    ends: UInt8[Array, "*batch bytes"] | None  # as in `Times`

    def onward(self, steps: int) -> Times:
        """So many more rows, at the median of the steps that were not zero."""
        assert self.t is not None and self.dt is not None
        if not is_traced(self.dt) and not np.any(np.asarray(self.dt) > 0):
            raise ValueError(
                "This result's rows are all at one time, so give the next ones as times=."
            )
        return times_of(*_onward(self.t, self.dt, steps))

    def followed_by(self, times: Any, t0: Time | None) -> Times:
        """Later times on this clock: a step leads to them from its last row, unless `t0` is given."""
        assert self.t is not None
        last, start = unpacked(self.ends) or (self.t[-1], None)
        if isinstance(times, Times):
            if t0 is not None or not has_lead(times):
                times = with_lead(times, getattr(last, "values", last) if t0 is None else t0)
            return times if start is None else counted_from(times, start)
        if is_traced(times) and start is not None:
            raise TypeError("This result's times are dates, so times must be dates too.")
        last = getattr(last, "values", last) if is_traced(times) else last
        return Times(times, t0=last if t0 is None else t0, start=start)


@functools.partial(jax.jit, static_argnums=2)
def _onward(t: Array, dt: Array, steps: int) -> tuple[Array, Array, Status]:
    moves = jnp.sum(dt > 0)
    usual = jnp.sort(dt)[len(dt) - moves + (moves - 1) // 2]
    status = status_of(fail_unless(moves > 0, Cause.TIMES))
    return t[-1] + usual * jnp.arange(1, steps + 1, dtype=t.dtype), jnp.full(steps, usual), status

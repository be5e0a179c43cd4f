"""True states as people hold them, put on a result's rows, with NaN for whatever is not known."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._checks.arrays import AnyArray, as_numbers, is_pandas
from .._checks.durations import seconds_between
from .._data.stamps import read_like, read_stamps
from .._data.times import Times, check_resolved
from .._jax.host import namespace, on_host
from .._jax.trees import is_traced
from .._spaces.labels import StateLabels
from .._spaces.spaces import AbstractSpace, check_points

# By default, stamps this many usual steps apart have a dropout between them.
_DROPOUT = 10


def whole_states(
    truth: Any, states: Any, labels: StateLabels, space: AbstractSpace, size: int, batch: int
) -> Float[AnyArray, "*batch N size"]:
    """The truth with a column for each element of the mean."""
    if states is None:
        truth, states = _by_name(truth, labels)
    values = on_host(as_numbers(truth, "truth"))
    keys = [states] if isinstance(states, str | int) else range(size) if states is None else states
    places = [labels.mean_index(key, size, "states") for key in keys]
    if len(set(places)) < len(places):
        raise ValueError(f"states must differ from each other; got {states}.")
    if len(places) == 1 and values.ndim in (1, batch + 1) and values.shape[1:] != (1,):
        values = values[..., None]
    if values.ndim not in (2, batch + 2) or values.shape[-1] != len(places) or not values.size:
        hint = " If it covers only some states, list them in states=." if states is None else ""
        raise ValueError(f"truth must have shape (rows, {len(places)}); got {values.shape}.{hint}")
    xp, given = namespace(values), np.isin(np.arange(size), places)
    columns = np.array([places.index(i) if given[i] else 0 for i in range(size)])
    values = xp.where(given, values[..., columns], np.nan)
    if not is_traced(values) and np.isinf(values).any():
        raise ValueError("truth holds an infinity. Mark a missing element with NaN.")
    check_points(space, values, "truth")
    return values


def _by_name(truth: Any, labels: StateLabels) -> tuple[Any, Sequence[Any] | None]:
    """A dict's keys are states, and so are a frame's columns if the state has such names."""
    if isinstance(truth, Mapping):
        columns = [as_numbers(column, f"truth[{key!r}]") for key, column in truth.items()]
        if len(shapes := {column.shape for column in columns}) != 1:
            raise ValueError(f"The columns of truth must have one length; got shapes {shapes}.")
        return namespace(columns).stack(columns, axis=-1), list(truth)
    named = is_pandas(truth) and truth.ndim == 2 and set(truth.columns) & set(labels.names or ())
    return truth, list(truth.columns) if named else None


class Alignment(NamedTuple):
    """Where each row lies among the truth's stamps."""

    before: Int[Array, " T"]
    after: Int[Array, " T"]  # the same, for a row that has a stamp's very time
    share: Float[Array, " T"]  # of the way between them
    covered: Bool[Array, " T"]
    steps: Float[Array, " N"]  # from each stamp to the next

    @staticmethod
    def of(times: Any, truth_times: Any, max_gap: Any) -> "Alignment":
        t, stamps = _on_one_clock(times, truth_times)
        xp, last = namespace(t, stamps), len(stamps) - 1
        steps = xp.diff(stamps, append=stamps[-1:])
        if not is_traced(steps) and (steps < 0).any():
            raise ValueError(
                f"truth_times must never decrease, but they go back at row {(steps < 0).argmax() + 1}."
            )
        if max_gap is None:
            usual = xp.sort(steps)[xp.minimum((xp.sum(steps == 0) + last) // 2, last)]
            max_gap = _DROPOUT * usual
        elif (max_gap := as_numbers(max_gap, "max_gap")).ndim or not (
            is_traced(max_gap) or max_gap >= 0
        ):
            raise ValueError(f"max_gap must be one time that is not negative; got {max_gap}.")
        # Clocks that should agree may differ by their rounding.
        slack = 4 * xp.finfo(t.dtype).eps * xp.abs(t)
        before = xp.maximum(xp.searchsorted(stamps, t + slack, side="right") - 1, 0)
        lead, step = t - stamps[before], steps[before]
        exact = xp.abs(lead) <= slack
        between = ~exact & (lead > 0) & (step > 0) & (step <= max_gap) & xp.all(steps >= 0)
        share = xp.where(between, lead / xp.where(between, step, 1), 0)
        return Alignment(before, before + between, share, exact | between, steps)

    def at_rows(self, space: AbstractSpace, truth: Array) -> Float[Array, "T size"]:
        """The truth along the shortest way from one stamp to the next."""
        start, share = truth[self.before], self.share.astype(truth.dtype)
        moves = share[:, None] * jax.vmap(space.subtract)(truth[self.after], start)
        return jnp.where(self.covered[:, None], jax.vmap(space.add)(start, moves), jnp.nan)

    def error(self, space: AbstractSpace, truth: Array) -> Float[Array, "T n"]:
        """About how far that lies from the true path, by the lesser bend at either end of its step."""
        steps = self.steps.astype(truth.dtype)[:, None]
        following = jnp.concatenate([truth[1:], truth[-1:]])
        rates = jax.vmap(space.subtract)(following, truth) / steps
        earlier = functools.partial(jnp.roll, shift=1, axis=0)
        bends = jnp.abs(rates - earlier(rates)) / (steps + earlier(steps))
        bend = jnp.fmin(bends[self.before], bends[self.after])
        reach = (self.share * (1 - self.share)).astype(truth.dtype)[:, None]
        return jnp.nan_to_num(bend * reach * steps[self.before] ** 2, posinf=0)


def _on_one_clock(times: Any, truth_times: Any) -> tuple[Any, Any]:
    """Both as floats, from the stamps themselves where those are at hand."""
    pair = {"times": times, "truth_times": truth_times}
    if is_traced(pair) or any(isinstance(each, Times) for each in pair.values()):
        given = {n: x.t if isinstance(x, Times) else as_numbers(x, n) for n, x in pair.items()}
        values: dict[str, Any] = on_host(given)
    else:
        stamps = read_stamps(times, "times")
        values = {"times": stamps.values}
        values["truth_times"] = read_like(stamps, "times", truth_times, "truth_times")
    for name, each in values.items():
        if each.ndim != 1 or not len(each):
            raise ValueError(f"{name} must be a vector with one stamp a row; got {each.shape}.")
        if not is_traced(each):
            check_resolved(each, name)
    t, own = values["times"], values["truth_times"]
    if is_traced(values):
        return jnp.asarray(t, float), jnp.asarray(own, float)
    if "f" in (t.dtype.kind, own.dtype.kind):
        return t.astype(np.result_type(t, np.float32)), own.astype(float)
    return seconds_between(t, t[0]), seconds_between(own, t[0])

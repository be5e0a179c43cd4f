"""A filter's step as a function of the fields of a C struct."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float64, UInt32

from .._compiler.c_source import scheduled_for_c
from .._compiler.graph import Node
from .._compiler.schedule import Schedule
from .._distributions.gaussian import Gaussian
from .._failures.causes import Cause
from .._failures.status import fail_unless, first_failure
from .._live.layout import Slot, concatenated
from .._live.step import StepFunction


class Fields(NamedTuple):
    """The struct's members, in order. One that is empty is left out."""

    mean: Any
    cov: Any
    t: Any
    row_log_likelihood: Any
    nis: Any
    used: Any
    reals: Any  # those of the step's that are not in `mean` and `cov`
    integers: Any
    checksum: Any  # a checksum of the moments that the step does not read


class Firmware:
    """`step` takes `Fields`, `t`, `u` and `y`, and gives the next fields and a cause.

    Attributes:
        function: The step that it wraps.
        leads: Whether a transition leads to the first row.
        held: The moments whose only home is their field, so that a user may set them.
        initial: The fields ahead of the first row, as NumPy arrays.
        schedule: The graph of `step`, with its arguments and results in one flat list each.
    """

    def __init__(self, function: StepFunction, leads: bool) -> None:
        self.function, self.leads = function, leads
        reals, integers, t0 = function.initial
        plain = isinstance(jax.eval_shape(function.belief, reals, integers), Gaussian)
        slots = {"mean": function.mean, "cov": function.cov} if plain else {}
        self.held: dict[str, Slot] = {name: x for name, x in slots.items() if x is not None}
        self._rest = np.ones(len(reals), bool)
        for slot in self.held.values():
            self._rest[slot.span] = False

        shapes = function.outputs.log_likelihood, function.outputs.nis, function.outputs.used
        report = [np.zeros(x.shape, x.dtype) for x in shapes]
        report[1][:] = np.nan
        with jax.enable_x64(True):
            first = jax.jit(self._fields)(reals, integers, t0, *report)
            self.initial = Fields(*map(np.asarray, first))
            self.schedule = scheduled_for_c(self._flat, *self.initial, t0, function.u, function.y)

    def step(
        self, fields: Fields, t: Float64[Array, ""], u: Float[Array, " u"], y: Float[Array, " y"]
    ) -> tuple[Fields, Array]:
        """Trace it within `jax.enable_x64(True)`."""
        reals = jnp.zeros(len(self._rest), self.function.dtype)
        reals = reals.at[np.flatnonzero(self._rest)].set(fields.reals)
        for name, slot in self.held.items():
            reals = reals.at[slot.span].set(getattr(fields, name))
        row = self.function.step(reals, fields.integers, fields.t, t, u, y)
        intact = jnp.all(self._checksum(fields.mean, fields.cov) == fields.checksum)
        after = self._fields(row.reals, row.integers, t, row.log_likelihood, row.nis, row.used)
        return after, jnp.int32(first_failure(fail_unless(intact, Cause.PRIOR), row.code))

    def reads_time(self) -> bool:
        """Whether the model reads `step.t`, and not only `step.dt`."""
        whole, position = self.schedule.function, len(self.initial)
        estimates = Fields(*whole.outputs[:position])._replace(t=None)
        schedule = Schedule(whole._replace(outputs=[x for x in estimates if x is not None]))
        return any(
            node.op == "convert" and _is_argument(node.args[0], position) for node in schedule.live
        )

    def causes(self) -> list[Cause]:
        """Those that a step may return."""
        pending, seen = list(self.schedule.function.outputs[-1].nodes), set()
        while pending:
            if (node := pending.pop()) in seen:
                continue
            seen.add(node)
            if node.op in ("select", "convert", "result", "carry") and node.dtype != bool:
                pending += (x for x in self.schedule.sources(node) if x.dtype != bool)
            elif node.op != "constant":
                return list(Cause)[1:]
        codes = {int(node.value) for node in seen if node.op == "constant"}
        codes |= {Cause.INPUT} if self.function.u.size else set()  # for a null pointer
        return [cause for cause in Cause if cause and cause in codes]

    def _flat(self, *arguments: Array) -> list[Array]:
        after, code = self.step(Fields(*arguments[:-3]), *arguments[-3:])
        return [*after, code]

    def _fields(self, reals: Array, integers: Array, t: Array, *report: Array) -> Fields:
        moments = self.function.moments(reals, integers)
        mean, cov = (
            reals[self.held[name].span] if name in self.held else x.ravel().astype(reals.dtype)
            for name, x in zip(("mean", "cov"), moments, strict=True)
        )
        rest = reals[np.flatnonzero(self._rest)]
        return Fields(mean, cov, t, *report, rest, integers, self._checksum(mean, cov))  # pyright: ignore

    def _checksum(self, mean: Array, cov: Array) -> UInt32[Array, " _"]:
        derived = [x for name, x in (("mean", mean), ("cov", cov)) if name not in self.held]
        if not derived:
            return jnp.zeros(0, jnp.uint32)
        dtype = self.function.dtype
        bits = jax.lax.bitcast_convert_type(
            concatenated(derived, dtype), f"uint{8 * dtype.itemsize}"
        )
        # Round numbers differ only in their top bits, which a product alone would lose.
        words = bits ^ (bits >> 16) if dtype.itemsize == 4 else bits ^ (bits >> 32) ^ (bits >> 48)
        weights = np.arange(1, 2 * len(bits), 2, dtype=np.uint32)
        return jnp.sum(words.astype(jnp.uint32) * weights, dtype=jnp.uint32, keepdims=True)


def _is_argument(node: Node, position: int) -> bool:
    return node.op == "load" and node.value[0] == position

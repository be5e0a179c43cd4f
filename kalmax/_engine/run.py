"""A run: a model, a method and their rows, with the loop over those rows."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray, PyTree

from .._checks.arrays import float_dtype
from .._compiler import as_kernel, scan
from .._data.times import warn_if_uneven
from .._distributions.belief import AbstractBelief, in_space, is_valid
from .._distributions.gaussian import Gaussian, gaussian, layout_of
from .._failures.causes import Cause, flags_for
from .._failures.status import (
    Code,
    Status,
    fail_unless,
    first_failure,
    followed_by,
    nan_if_failed,
    status_of,
    with_failure,
    with_flags,
)
from .._jax.trees import cast, is_traced, replaced, take
from .._linalg import symmetrise
from .._markers.markers import resolve
from .._model.laws.gaussian import with_roots
from .._model.model import Model, prepared, state_space
from .._model.values import per_row_values, with_row_values
from .._spaces.spaces import AbstractSpace, lies_outside
from .method import AbstractMethod, algorithm_of
from .row import RowModel
from .timeline import Timeline, check_length
from .user_functions import with_checked_functions

Carry = TypeVar("Carry")
Body = Callable[[Carry, RowModel, Any], tuple[Carry, Code, Any]]

# A gradient keeps one carry a row. Past this many bytes it keeps one a block, and runs blocks twice.
_CARRY_BYTES = 2**27


class _Loop(NamedTuple):
    """What passes from row to row."""

    number: Int[Array, ""]
    carry: Any
    code: Int[Array, ""]  # of the first failure
    row: Int[Array, ""]  # the last one that began without a failure

    @staticmethod
    def of(carry: Any) -> "_Loop":
        zero = np.int32(0)  # A constant, wherever the loop is traced.
        return _Loop(zero, carry, zero, zero)  # pyright: ignore


class Run(eqx.Module):
    """A verb's arguments, checked on the host. Inside `jit`, call `prepare`, then `start`, `sweep`."""

    model: Model
    method: AbstractMethod | None
    ys: dict[str, Any]
    timeline: Timeline
    key: PRNGKeyArray | None
    gaps: bool = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    def __check_init__(self) -> None:
        if self.timeline.times is None and needs_times(self.model):
            dynamics = self.model.dynamics
            kind = type(dynamics).__name__ if dynamics.continuous else "This model"
            raise ValueError(f"{kind} runs in continuous time, so it needs times=.")
        if self.timeline.times is not None and counts_rows(self.model):
            warn_if_uneven(self.timeline.times)
        for owner, tree in (("model", self.model), ("method", self.method)):
            for path, values in per_row_values(tree).items():
                values = resolve(values)
                check_length(values, self.timeline.length, f"The PerRow at {owner}{path}")
                if path.startswith(".dynamics") and not is_traced(values):
                    _check_rows_read(np.asarray(values), self.timeline.leads, f"{owner}{path}")

    @property
    def algorithm(self) -> Any:
        return None if self.method is None else algorithm_of(self.method)

    @property
    def space(self) -> AbstractSpace:
        return state_space(self.model)

    @property
    def flags(self) -> int:
        """The remedies for round-off that this run already has."""
        return flags_for(
            self.dtype == np.float64, self.method is not None and self.algorithm.factored
        )

    def prepare(self) -> tuple["Run", Status]:
        """Resolve markers, settle the precision, and check what was traced."""
        model, method = resolve((self.model, self.method))
        prior, code = checked_belief(model, model.prior, self.dtype)
        parts, dt = (replaced(model, prior=prior), method), self.timeline.usual_dt(self.dtype)
        (model, method), noise_code = prepared(parts, self.dtype, dt)
        if method is None or algorithm_of(method).factors_noise:
            model, method = with_roots((model, method))
        status = followed_by(status_of(first_failure(code, noise_code)), self.timeline.status)
        ys = {name: lax.convert_element_type(y, self.dtype) for name, y in self.ys.items()}
        return replaced(self, model=model, method=method, ys=ys), status

    def start(self, status: Status) -> tuple[Any, Status]:
        """The prior in the method's own form; NaN if the run has already failed."""
        belief, code = self.algorithm.start(self.model, self.model.prior, start_key(self.key))
        status = with_failure(status, code)
        return nan_if_failed(belief, status.code), status

    def columns(self) -> PyTree:
        """Everything that has a row for each row of the run."""
        return self.timeline.columns(), per_row_values((self.model, self.method)), self.ys

    def at(self, index: Int[Array, ""], columns: PyTree) -> RowModel:
        """One row, from its index and its slice of `columns()`."""
        clock, values, ys = columns
        step = self.timeline.step(index, clock, self.dtype)
        model, method = with_row_values(with_checked_functions((self.model, self.method)), values)
        algorithm, key = None if method is None else algorithm_of(method), row_key(self.key, step.k)
        moved = self.timeline.leads or index > 0
        return RowModel(index, model, algorithm, ys, step, key, self.gaps, moved)

    def first_row(self) -> RowModel:
        return self.at(jnp.int32(0), take(self.columns(), 0))

    def sweep(
        self,
        body: Body[Carry],
        carry: Carry,
        status: Status,
        extra: PyTree = None,
        *,
        name: str,
        then: Callable[[Carry, Any], Any] | None = None,
    ) -> tuple[Carry, Status, Any]:
        """Scan `body(carry, row, row_of_extra) -> (carry, code, output)` over the rows.

        `explain` calls the loop by this name. `then` may scan the outputs again in the same kernel,
        so that they need never leave the cache.
        """
        rows, length = (self.columns(), extra), self.timeline.length

        loop = functools.partial(lax.scan, self._counted(body), _Loop.of(carry), rows, length)

        def loop_and(then: Callable[[Carry, Any], Any]) -> tuple[_Loop, Any]:
            end, outputs = loop()
            return end, then(end.carry, outputs)

        end, outputs = as_kernel(loop if then is None else lambda: loop_and(then), name)
        return end.carry, with_flags(with_failure(status, end.code, end.row), self.flags), outputs

    def reduce(
        self, body: Body[Any], state: Any, total: Array, status: Status, *, name: str
    ) -> tuple[Any, Array, Status]:
        """`sweep` of the carry `(state, total)`, without outputs. Only the total has derivatives.

        On a long series, its gradient's memory grows as `sqrt(T)`.
        """
        start, length = _Loop.of((state, total)), self.timeline.length

        def finished(end: _Loop) -> tuple[Any, ...]:
            return lax.stop_gradient(end.carry[0]), end.carry[1], end.code, end.row

        def at_once() -> tuple[Any, ...]:
            return finished(lax.scan(self._counted(body), start, (self.columns(), None), length)[0])

        short = (
            length * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state)) <= _CARRY_BYTES
        )
        state, total, code, row = (
            as_kernel(at_once, name) if short else finished(self._in_blocks(body, start, name))
        )
        return state, total, with_flags(with_failure(status, code, row), self.flags)

    def _in_blocks(self, body: Body[Any], start: _Loop, name: str) -> _Loop:
        length = self.timeline.length
        size, counted, columns = math.isqrt(length), self._counted(body), (self.columns(), None)

        @jax.checkpoint
        def block(state: Any, first: Array) -> tuple[Any, None]:
            # The last block ends at the last row, so it skips the rows that it shares.
            first = jnp.minimum(first, length - size)
            rows = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, size), columns)

            def once(state: Any, item: Any) -> tuple[Any, None]:
                fresh = item[0] == state.number
                return lax.cond(fresh, lambda: counted(state, item[1])[0], lambda: state), None

            numbers = first + jnp.arange(size, dtype=jnp.int32)
            return scan(once, state, (numbers, rows), name=name)[0], None

        return lax.scan(block, start, jnp.arange(0, length, size, dtype=jnp.int32))[0]

    def _counted(self, body: Callable[..., Any]) -> Callable[[Any, Any], tuple[Any, Any]]:
        def counted(state: _Loop, item: Any) -> tuple[_Loop, Any]:
            (index, carry, earlier, row), (columns, extra) = state, item
            carry, code, output = body(carry, self.at(index, columns), extra)
            row = jnp.where(earlier == 0, index, row)
            return _Loop(index + 1, carry, jnp.int32(first_failure(earlier, code)), row), output

        # Computing a row again costs less than storing and loading all that its gradient needs.
        return jax.checkpoint(counted, prevent_cse=False)


def counts_rows(model: Model) -> bool:
    """Whether some part of the dynamics counts rows in place of time, and so needs even ones."""
    return _declared(model, "counts_rows")


def needs_times(model: Model) -> bool:
    """Whether the dynamics would be wrong with a unit step for each row."""
    return model.dynamics.continuous or _declared(model, "needs_times")


def _declared(model: Model, flag: str) -> bool:
    def declares(node: Any) -> bool:
        return getattr(type(node), flag, None) is True

    return any(map(declares, jax.tree.leaves(model.dynamics, declares)))


def _check_rows_read(values: np.ndarray, leads: bool, name: str) -> None:
    read = (np.arange(len(values)) > 0) | leads
    bad = read & ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if bad.any():
        raise ValueError(f"The PerRow at {name} must be finite, but is not at row {bad.argmax()}.")


def belief_dtype(belief: AbstractBelief, *others: Any) -> np.dtype:
    """The precision of a run: the wider of the belief's and the readings'."""
    return float_dtype(jax.tree.leaves(belief)[0], *others)


def checked_belief(model: Model, belief: AbstractBelief, dtype: Any) -> tuple[Any, Code]:
    """A belief without markers in the run's precision, and whether traced values were valid."""
    belief = in_space(cast(belief, dtype), state_space(model), "The belief")
    valid = is_valid(belief) & ~jnp.asarray(lies_outside(state_space(model), belief.mean))
    if isinstance(belief, Gaussian) and layout_of(belief) == "matrix":
        # So that its gradient is symmetric.
        belief = gaussian(belief.mean, symmetrise(belief.cov))
    return belief, fail_unless(valid, Cause.PRIOR)


def start_key(key: PRNGKeyArray | None) -> PRNGKeyArray | None:
    return None if key is None else jax.random.fold_in(key, 0)


def row_key(key: PRNGKeyArray | None, k: Int[Array, ""]) -> PRNGKeyArray | None:
    """A row's key depends on its number alone, so chunks joined through `k0` equal one run."""
    return None if key is None else jax.random.fold_in(jax.random.fold_in(key, 1), k)

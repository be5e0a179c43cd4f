"""One row of `filter` as a pure function of flat arrays, with the model's numbers as constants.

The row itself is the engine's: `Run.at` makes it, and the method's algorithm takes it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, Bool, Float, Float64, Int32, PRNGKeyArray

from .._checks.arrays import AnyArray, float_dtype
from .._data.frames import by_position, columns_within, skips_columns, with_columns
from .._distributions.belief import AbstractBelief, lazy_cov
from .._engine.compiled import compiled
from .._engine.method import AbstractMethod
from .._engine.row import RowModel
from .._engine.run import Run, belief_dtype
from .._engine.timeline import Timeline, as_inputs
from .._engine.unread_inputs import warn_if_unread
from .._failures.causes import Cause
from .._failures.status import Status, fail_unless, first_failure, raise_if_failed
from .._inference.arguments import choose_method
from .._jax.trees import cast, is_traced, replaced
from .._linalg import all_finite
from .._model.model import Model, has_named_sensors, require_model
from .._model.values import Inputs, per_row_values
from .layout import Packing, Slot, by_path, concatenated, size_of, slots_of


class _Carry(NamedTuple):
    """What passes from row to row."""

    state: Any  # the algorithm's
    k: Any  # the number of the next row
    started: Any  # 0 until a row has been taken, and then 1
    moves: Any  # whether a transition leads to the next row


class Outputs(NamedTuple):
    """What a row gives. If `code` is not 0 the rest means nothing, and the old state stands."""

    reals: Float[Array, " reals"]
    integers: Int32[Array, " integers"]
    mean: Float[Array, " size"]
    code: Int32[Array, ""]  # a `Cause`
    log_likelihood: Float[Array, ""]  # of this row alone
    nis: Float[Array, " sensors"]  # in the order of `readings`
    used: Bool[Array, " m"]  # laid out as `StepFunction.used` says


class StepFunction:
    """A model and a method, traced once. `step` takes a row, from the state `initial`.

    The state is two vectors, `reals` and `integers`, and the time of the last row.

    Args:
        model: As in `filter`, with no `PerRow`.
        method: As in `filter`.
        inputs: An example of one row's inputs.
        t0: The time of the prior, in seconds, if a transition leads to the first row.
        k0: As in `filter`. Row numbers wrap around as `int32` does.
        key: As in `filter`.
        dtype: The precision of the state, `u` and `y`. By default it is the prior's, and `u` is
            as wide as JAX allows.

    Attributes:
        run: The prepared run.
        dtype: The precision of the state and `y`.
        initial: `reals`, `integers` and the time, ahead of the first row, as NumPy arrays.
        mean: Where the mean lies in `reals`; None if only `moments` gives it.
        cov: The same, for the covariance matrix.
        inputs: Where each leaf of the inputs lies in `u`. Integers and flags come as floats too.
        readings: Where each sensor's reading lies in `y`, in the order of their names.
        used: Where each sensor's flags lie in `used`. A quaternion has three.
        named: Whether the sensors have names of their own.
        u: The shape and dtype of `u`, which is empty if there are no inputs.
        y: The shape and dtype of `y`, in which NaN is a gap.
        jaxpr: The trace that `advance` runs.
    """

    def __init__(
        self,
        model: Model,
        method: AbstractMethod | None = None,
        *,
        inputs: Inputs = None,
        t0: float | None = None,
        k0: Any = 0,
        key: PRNGKeyArray | None = None,
        dtype: Any = None,
    ) -> None:
        named = as_inputs(inputs, one_row=True)
        example = by_position(named)
        self.run, state, status = _started(_one_row(model, method, example, k0, key, dtype))
        raise_if_failed(None, status, throw=True)
        self.dtype, self.named = self.run.dtype, has_named_sensors(model)
        self._algorithm = self.run.algorithm
        # A kernel takes a key as its data.
        self._key = None if self.run.key is None else np.asarray(jax.random.key_data(self.run.key))

        carry = _carry(state, int(self.run.timeline.k0), t0 is not None)
        self._packing = Packing(carry, self.dtype)
        self.initial = *self._packing.pack_on_host(carry), np.array(t0 or 0, np.float64)
        self.mean, self.cov = self._stored_moments(carry)

        wide = float_dtype() if dtype is None else self.dtype
        self.input_structure = jax.tree.structure(example)
        self.inputs = tuple(
            slot._replace(dtype=wide) if slot.is_real else slot
            for slot in slots_of(by_path(example))
        )
        self.u = jax.ShapeDtypeStruct((size_of(self.inputs),), wide)
        warn_if_unread(named, model, method=method, one_row=True)
        if not skips_columns(named):  # Else only the names tell where a column lies in `u`.
            try:
                self._trace()
                return
            except (TypeError, IndexError):  # A plain array takes no name as an index.
                if not any(columns_within(named)):
                    raise
        pairs = zip(self.inputs, columns_within(named), strict=True)
        self.inputs = tuple(slot._replace(columns=names or None) for slot, names in pairs)
        self._trace()

    def _trace(self) -> None:
        clock = jax.ShapeDtypeStruct((), float_dtype())
        self.readings, self.used = map(slots_of, jax.eval_shape(self._blank, clock, self.u))
        self.y = jax.ShapeDtypeStruct((size_of(self.readings),), self.dtype)

        self.examples = *self.initial[:2], clock, clock, self.u, self.y
        """The arguments of `advance`, by shape and dtype."""
        self.jaxpr, self.outputs = jax.make_jaxpr(self._row, return_shape=True)(*self.examples)

    def drop_trace(self) -> None:
        """Once `advance` is compiled, let go of the NumPy arrays that JAX converted for it.

        While such a copy lives, JAX gives it to every other trace of the same array, even one in
        the other setting of `jax_enable_x64`.
        """
        del self.jaxpr

    def step(
        self,
        reals: Float[Array, " reals"],
        integers: Int32[Array, " integers"],
        before: Float64[Array, ""],
        t: Float64[Array, ""],
        u: Float[Array, " u"],
        y: Float[Array, " y"],
    ) -> Outputs:
        """The row at time `t`. If it succeeds, the next state is its two vectors and `t`.

        Trace it within `jax.enable_x64(True)`, so that the times stay double.
        """
        moves = self._packing.unpack(reals, integers).moves
        clock = self.jaxpr.in_avals[2].dtype  # pyright: ignore
        dt = jnp.where(moves, t - before, 0)
        return self.advance(reals, integers, t.astype(clock), dt.astype(clock), u, y)

    def advance(
        self,
        reals: Float[Array, " reals"],
        integers: Int32[Array, " integers"],
        t: Float[Array, ""],
        dt: Float[Array, ""],
        u: Float[Array, " u"],
        y: Float[Array, " y"],
    ) -> Outputs:
        """`step`, for a caller that differences its own stamps, as dates and integers need."""
        return Outputs(*jaxpr_as_fun(self.jaxpr)(reals, integers, t, dt, u, y))

    def moments(
        self, reals: Float[Array, " reals"], integers: Int32[Array, " integers"]
    ) -> tuple[Float[Array, " size"], Float[Array, "n n"]]:
        """The mean and covariance of a state, whatever form holds them."""
        belief = self.belief(reals, integers)
        return belief.mean, lazy_cov(belief).limit()

    def belief(self, reals: AnyArray, integers: AnyArray) -> Any:
        """A state's belief, in the method's own form."""
        return self._algorithm.belief_of(self._packing.unpack(reals, integers).state)

    def state_of(self, belief: AbstractBelief, k: int, moves: bool) -> tuple[np.ndarray, ...]:
        """`reals` and `integers` for a belief in the method's own form, ahead of row `k`."""
        return self._packing.pack_on_host(_carry(self._algorithm.init(belief), k, moves))

    def traced_state_of(
        self, belief: AbstractBelief, k: Array, moves: Array
    ) -> tuple[Array, Array]:
        """`state_of`, within `jit`."""
        return self._packing.pack(_Carry(self._algorithm.init(belief), k, 0, moves))

    def _stored_moments(self, carry: _Carry) -> tuple[Slot | None, Slot | None]:
        slots = []

        def find(carry: _Carry) -> None:
            belief = self._algorithm.belief_of(carry.state)
            slots.extend(self._packing.slot_of(x, carry) for x in (belief.mean, belief.cov))

        jax.eval_shape(find, carry)
        return slots[0], slots[1]

    def _row_model(self, carry: _Carry, t: Array, dt: Array, u: Array, ys: Any) -> RowModel:
        run = self.run
        run = replaced(run, timeline=replaced(run.timeline, k0=carry.k - carry.started))
        if run.key is not None:
            key = jax.random.wrap_key_data(
                jnp.asarray(self._key), impl=jax.random.key_impl(run.key)
            )
            run = replaced(run, key=key)
        inputs = self.input_structure.unflatten(
            with_columns(slot.read(u), slot.columns) for slot in self.inputs
        )
        return run.at(carry.started, (((t, dt), inputs), {}, ys))._replace(moved=carry.moves)

    def _blank(self, t: Array, u: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """Arrays in the shapes of each sensor's reading, and of its flags."""
        carry = self._packing.unpack(*map(jnp.asarray, self.initial[:2]))
        row = self._row_model(carry, t, t, u, {})
        sensors = row.sensors(self._algorithm.belief_of(carry.state).mean).items()
        readings = {name: jnp.zeros(each.size, self.dtype) for name, each in sensors}
        return readings, {name: jnp.zeros(each.tangent_size, bool) for name, each in sensors}

    def _row(
        self, reals: Array, integers: Array, t: Array, dt: Array, u: Array, y: Array
    ) -> Outputs:
        carry = self._packing.unpack(reals, integers)
        ys = {slot.name: slot.read(y) for slot in self.readings}
        row = self._row_model(carry, t, dt, u, ys)
        state, _, result = row.algorithm.step(carry.state, row)
        belief = self._algorithm.belief_of(state)
        code = first_failure(
            fail_unless(all_finite(t, dt) & (dt >= 0), Cause.TIMES),
            *(fail_unless(_fits(u[s.span], s), Cause.INPUT) for s in self.inputs if not s.is_real),
            fail_unless(~jnp.isinf(y).any(), Cause.READING),
            result.code,
            fail_unless(all_finite(belief.mean, lazy_cov(belief).variances()), Cause.OVERFLOW),
        )
        reports = [result.reports[slot.name] for slot in self.readings]
        return Outputs(
            *self._packing.pack(_Carry(state, carry.k + 1, 1, True)),
            belief.mean,
            jnp.asarray(code, jnp.int32),
            result.log_likelihood,
            concatenated([report.nis for report in reports], self.dtype),
            concatenated([report.used for report in reports], bool),
        )


def _carry(state: Any, k: int, moves: bool) -> _Carry:
    return _Carry(state, np.array(k).astype(np.int32), np.zeros((), np.int32), np.array(moves))


def _fits(values: Float[Array, " size"], slot: Slot) -> Bool[Array, ""]:
    """Whether floats are exactly the integers or flags that they stand for."""
    if slot.dtype == bool:
        return jnp.all((values == 0) | (values == 1))
    limit = 2.0 ** min(jnp.finfo(values.dtype).nmant + 1, 8 * slot.dtype.itemsize - 1)
    return jnp.all((values == jnp.floor(values)) & (jnp.abs(values) < limit))


def _one_row(
    model: Model, method: AbstractMethod | None, inputs: Inputs, k0: Any, key: Any, dtype: Any
) -> Run:
    """A run whose one row stands for any."""
    require_model(model)
    if is_traced((model, method, inputs, k0, key)):
        raise TypeError(
            "This filter holds the model's numbers as constants, so make it outside jit, vmap and "
            "grad. Within those, use kalmax.predict and kalmax.update."
        )
    method, key = choose_method(model, model.prior, method, key)
    for owner, tree in (("model", model), ("method", method)):
        for path in per_row_values(tree):
            raise ValueError(
                f"A filter that takes one row at a time cannot use the PerRow at {owner}{path}. Use "
                "a function of the step, and pass its values as inputs."
            )
    for path, leaf in by_path(inputs).items():
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            raise TypeError(
                f"inputs{path} is a random key, which a flat row cannot hold. Close over one key, "
                "and use jax.random.fold_in(key, step.k)."
            )
    if dtype is None:
        dtype = belief_dtype(model.prior)
    elif (dtype := np.dtype(dtype)) != jax.dtypes.canonicalize_dtype(dtype):
        raise ValueError(f"JAX would round {dtype}. Call kalmax.configure() first.")
    else:
        model, method = cast((model, method), dtype)
    return Run(model, method, {}, Timeline(1, np.zeros(1), None, None, k0), key, True, dtype)


@compiled
def _started(run: Run) -> tuple[Run, Any, Status]:
    run, status = run.prepare()
    belief, status = run.start(status)
    return run, run.algorithm.init(belief), status

"""A model linearised about a fixed path. `e` is the state less the path:

    e_k = F e_(k-1) + drift + w,    w ~ N(0, Q)
    residual = H e_k + v,           v ~ N(0, R)

Only rows with a reading are kept. The moves between two of them are joined into one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from .._distributions.gaussian import gaussian
from .._engine.row import RowModel
from .._engine.run import Run
from .._failures.status import Code, Status, first_failure
from .._jax.trees import run_if, take, tree_where
from .._kalman.measurement import linearize
from .._kalman.rules.taylor import FirstOrder
from .._linalg import LazyCovariance, matmul, sandwich
from .._model.dynamics import linearized_transition
from .._spaces.spaces import tangent_size


class LinearRows(NamedTuple):
    """The sensors lie side by side. A missing element has zeros throughout."""

    F: Float[Array, "*rows n n"]
    drift: Float[Array, "*rows n"]
    Q: Float[Array, "*rows n n"]
    H: Float[Array, "*rows m n"]
    residual: Float[Array, "*rows m"]
    R: Float[Array, "*rows m m"] | Float[Array, "*rows m"]  # or its diagonal, if that is all
    cross_cov: Float[Array, "*rows n m"] | None
    present: Bool[Array, "*rows m"]


class Path(NamedTuple):
    """What a log is linearised about."""

    states: Float[Array, "T+1 size"]  # before row 0, and then at each row
    ends: Bool[Array, " T"]  # the rows after which a new move begins
    kept: Int[Array, " rows"]  # the rows to keep


class _Move(NamedTuple):
    F: Float[Array, "n n"]
    drift: Float[Array, " n"]
    Q: Float[Array, "n n"]

    @staticmethod
    def none(n: int, dtype: DTypeLike) -> "_Move":
        return _Move(jnp.eye(n, dtype=dtype), jnp.zeros(n, dtype), jnp.zeros((n, n), dtype))

    def then(self, later: "_Move") -> "_Move":
        F = later.F
        drift = matmul(F, self.drift) + later.drift
        return _Move(matmul(F, self.F), drift, sandwich(F, self.Q) + later.Q)


def linearized(run: Run, path: Path, status: Status) -> tuple[LinearRows, Status]:
    """The kept rows of a prepared run."""
    start = _Move.none(tangent_size(run.space, path.states.shape[1]), run.dtype)
    columns = path.states[:-1], path.states[1:], path.ends
    _, status, rows = run.sweep(_row, start, status, columns, name="long run")
    return take(rows, path.kept), status


def _row(
    so_far: _Move, row: RowModel, path: tuple[Array, Array, Array]
) -> tuple[_Move, Code, LinearRows]:
    before, here, ends = path
    rule = FirstOrder()
    still = _Move.none(len(so_far.F), here.dtype)

    def move() -> tuple[Array, Array, Array, Array]:
        under = before, LazyCovariance.of(still.Q), row.step, row.space
        (value, F, Q), code = linearized_transition(row.model.dynamics, rule.linearize, *under)
        return value, F, Q.matrix(), jnp.int32(code)

    value, F, Q, code = run_if(row.moved, move, lambda _: (before, still.F, still.Q, jnp.int32(0)))
    so_far = so_far.then(_Move(F, row.space.subtract(value, here), Q))

    readings = row.readings(here)
    joint = row.joint(readings, here)
    point = gaussian(here, still.Q)
    H, noise, residual, cross_cov = linearize(rule, joint, point, point, row)
    present = joint.mask
    if noise.is_diagonal:
        R = jnp.where(present, noise.variances(), 0)
    else:
        R = jnp.where(present[:, None] & present[None, :], noise.matrix(), 0)
    H = jnp.where(present[:, None], H, 0)
    if cross_cov is not None:
        cross_cov = jnp.where(present[None, :], cross_cov, 0)
    code = first_failure(code, *(reading.code for reading in readings.values()))
    kept = LinearRows(*so_far, H, residual, R, cross_cov, present)
    return tree_where(ends, still, so_far), code, kept

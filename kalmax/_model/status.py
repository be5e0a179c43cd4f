"""Numerical failure as data inside a loop, and as an exception after it."""

import enum
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Int

from .arrays import is_traced

Tree = TypeVar("Tree")
Code = Int[Array, ""] | int
"""A `Cause`, or 0. A plain 0 says that a step cannot fail, and costs nothing."""


class NumericalError(RuntimeError):
    """A numerical failure. Under `jit`, JAX wraps the same message in an error of its own."""


class Cause(enum.IntEnum):
    """Why a run failed."""

    OK = 0
    PRIOR = enum.auto()
    PROCESS_NOISE = enum.auto()
    SENSOR_NOISE = enum.auto()
    CROSS_COV = enum.auto()
    TIMES = enum.auto()
    COARSE_TIMES = enum.auto()
    PREDICTION = enum.auto()
    READING = enum.auto()
    SENSOR = enum.auto()
    SINGULAR = enum.auto()
    INDEFINITE = enum.auto()
    EXACT_STATE = enum.auto()
    OVERFLOW = enum.auto()
    UNDETERMINED = enum.auto()
    SOLVER_STEPS = enum.auto()
    SOLVER = enum.auto()
    NO_STEADY_STATE = enum.auto()
    UNSTABLE = enum.auto()
    RANK = enum.auto()
    NOT_CONVERGED = enum.auto()
    NOT_FINITE = enum.auto()
    WEIGHTS = enum.auto()
    COLLAPSE = enum.auto()
    PARALLEL = enum.auto()
    ROUGH = enum.auto()
    EXACT_READING = enum.auto()
    NOT_CONSTANT = enum.auto()
    CROWDED = enum.auto()
    FLAT_CONSIDER = enum.auto()
    SCAN = enum.auto()
    START = enum.auto()
    TRANSITION = enum.auto()


_VALID = "Make it finite, symmetric and positive semidefinite; kalmax.learn markers keep it so."
_ADVICE = {
    Cause.PRIOR: "the prior or belief is not valid. Its mean must be finite and lie in the model's "
    "space, and its covariance must be finite, symmetric and positive semidefinite.",
    Cause.PROCESS_NOISE: f"the noise of the dynamics is not a covariance. {_VALID}",
    Cause.SENSOR_NOISE: f"the noise of a sensor is not a covariance. {_VALID}",
    Cause.CROSS_COV: "cross_cov is too large for the process and sensor noise: together they are "
    "not a covariance. Reduce it.",
    Cause.TIMES: "times go back or are not finite. Sort the rows, and keep t0 at or before the first.",
    Cause.COARSE_TIMES: "times are too coarse in their dtype for their own spacing. Pass "
    "kalmax.Times(stamps), made outside jit from float64 stamps.",
    Cause.PREDICTION: "the prediction is not finite. Check the dynamics, their derivative and the "
    "inputs at this row, and whether the filter had diverged before it.",
    Cause.READING: "ys holds an infinity, a NaN despite missing=False, or a point outside the "
    "sensor's space. Mark a missing element with NaN.",
    Cause.SENSOR: "the sensor's prediction is not finite. Check the sensor, its derivative and the "
    "inputs at the predicted state.",
    Cause.SINGULAR: "the innovation covariance is singular to working precision. Give the sensor "
    'some noise, drop redundant readings, or use form="sqrt" or float64.',
    Cause.INDEFINITE: "a negative sigma-point weight made the covariance indefinite. Use CKF, or a "
    "UKF with beta >= alpha**2.",
    Cause.CROWDED: "the sigma points lie so close to the mean that round-off swamps them. Use a "
    "larger alpha, such as the default of 1, or float64.",
    Cause.EXACT_STATE: "part of the state is known exactly, or so much better than the rest that it "
    "is exact to working precision, which the information form cannot hold. Use float64, or "
    'form="sqrt" with a Gaussian prior.',
    Cause.FLAT_CONSIDER: "a consider state is unknown, and readings may not determine it. Give the "
    "prior some information on it.",
    Cause.OVERFLOW: 'the estimate overflowed. Rescale the model, or use form="sqrt" or float64.',
    Cause.UNDETERMINED: "the data leave part of the state undetermined, so it has no finite "
    "covariance. Add readings or a prior that reach it.",
    Cause.SOLVER_STEPS: "the differential equation solver ran out of steps. Raise max_steps, loosen "
    "the tolerances, or use a stiff solver such as diffrax.Kvaerno5(). Check too that the drift stays "
    "finite over this interval.",
    Cause.SOLVER: "the differential equation solver failed. Check that the drift is finite over "
    "this interval.",
    Cause.NO_STEADY_STATE: "the Riccati equation has no stabilising solution. Every mode that does "
    "not decay must be seen by a sensor, and every marginal one driven by noise; "
    "kalmax.observability names the directions that are not seen.",
    Cause.UNSTABLE: "the dynamics have a mode that does not decay, so no stationary distribution "
    "exists. Use a Gaussian or Information.flat prior.",
    Cause.RANK: "the problem is rank deficient. With throw=False the result's `undetermined` gives "
    "the directions that the data do not determine; add readings or a prior that reach them.",
    Cause.NOT_CONVERGED: "the solver did not converge. Raise max_steps, start closer, or try "
    "another solver.",
    Cause.NOT_FINITE: "the problem holds a value or derivative that is not finite. Check the data, "
    "the function and the starting point.",
    Cause.WEIGHTS: "weights must be finite, not negative, and sum to a positive number.",
    Cause.COLLAPSE: "the particles collapsed: none of them explains the reading, or the smoothed "
    "paths share one ancestor. Use more particles, or more sensor or process noise.",
    Cause.ROUGH: "the drift bends too much within this interval's noise for a draw to be accurate. "
    "Add rows in between.",
    Cause.EXACT_READING: "the noise of the readings is singular, and this verb weights by its inverse. "
    "Give every reading some noise.",
    Cause.NOT_CONSTANT: "the model changes with time, so it has no steady state. Use "
    "covariance_analysis.",
    Cause.SCAN: "parallel=True lost its accuracy to round-off. Use parallel=False, a narrower prior "
    "or float64.",
    Cause.START: "the model reads step.t, and these dates do not say where it counts from. Pass "
    "times=kalmax.Times(dates, t0=..., start=...), with the filter's first date as start.",
    Cause.TRANSITION: "each row of the IMM's transition must hold probabilities that sum to 1, with "
    "transition[i, j] that of moving from mode i to mode j.",
    Cause.PARALLEL: "parallel=True needs H Q H' + R to be regular, and it is singular. Use "
    "parallel=False.",
}


class Status(eqx.Module):
    """Whether a run succeeded; if not, where it first failed and why. It prints as its message.

    Attributes:
        code: 0 on success. Compare `cause` instead: the other numbers may change.
        row: The first bad row, counted from the start of the call, or -1 if no row is to blame.
    """

    code: Int[Array, "*batch"]
    row: Int[Array, "*batch"]

    @staticmethod
    def _of(code: Code, row: ArrayLike = -1) -> "Status":
        code = jnp.asarray(code, jnp.int32)
        return Status(code, jnp.where(code == 0, -1, jnp.asarray(row, jnp.int32)))

    def _then(self, code: Code, row: ArrayLike = -1) -> "Status":
        """This status if it is a failure, and otherwise the later one."""
        later = Status._of(code, row)
        return jax.tree.map(lambda a, b: jnp.where(self.ok, b, a), self, later)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run succeeded."""
        return self.code == 0

    @property
    def cause(self) -> Any:
        """A short name such as `"ok"` or `"singular"`; an array of them for a batch."""
        names = np.array([cause.name.lower() for cause in Cause], dtype=object)
        return names[np.asarray(self.code)]

    @property
    def message(self) -> str:
        """The row, the cause and a remedy; for a batch, those of its first failure."""
        codes, rows = np.asarray(self.code).ravel(), np.asarray(self.row).ravel()
        failed = np.flatnonzero(codes)
        if not len(failed):
            return "ok"
        first = failed[0]
        where = f" at row {rows[first]}" if rows[first] >= 0 else ""
        text = f"Failed{where}: {_ADVICE[Cause(codes[first])]}"
        if self.code.ndim:
            return f"{len(failed)} of {len(codes)} runs failed; the first is run {first}. {text}"
        return text

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self.message


class AbstractResult(eqx.Module):
    """What every verb's result has.

    Attributes:
        status: Whether the run succeeded; if not, where and why it failed.
    """

    status: Status

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run succeeded. If not, `status` says where and why."""
        return self.status.ok


def unless(good: Bool[ArrayLike, ""], cause: Cause) -> Code:
    """0 if all is good, and otherwise the cause."""
    return jnp.where(good, np.int32(0), np.int32(cause))


def first_of(*codes: Code) -> Code:
    """The first failure among these, or 0."""
    live = [code for code in codes if not (isinstance(code, int) and code == 0)]
    result = live.pop() if live else 0
    for code in reversed(live):
        result = jnp.where(code != 0, code, result)
    return result


def poisoned(tree: Tree, code: Code) -> Tree:
    """NaN in every float of `tree`, and in its gradient, if there was a failure."""
    if isinstance(code, int) and code == 0:
        return tree
    return _scaled(tree, jnp.where(code == 0, 1.0, jnp.nan))


def checked(tree: Tree, status: Status, throw: bool) -> Tree:
    """Give back `tree`, after raising if `throw` is set and `status` is a failure."""
    if not throw:
        return tree
    if isinstance(status.code, Tracer):
        # The callback's value enters every result, so that the compiler cannot drop it.
        return _scaled(tree, jax.jit(_one_or_raise)(status))
    if np.asarray(status.code).any():
        raise NumericalError(status.message)
    return tree


def _scaled(tree: Tree, factor: Array) -> Tree:
    def scale(x: Any) -> Any:
        return x * factor.astype(x.dtype) if eqx.is_inexact_array(x) else x

    return jax.tree.map(scale, tree)


@jax.custom_batching.custom_vmap
def _one_or_raise(status: Status) -> Array:
    def fail(status: Status) -> np.ndarray:
        if np.asarray(status.code).any():
            raise NumericalError(status.message)
        return np.ones((), np.float32)

    like = jax.ShapeDtypeStruct((), jnp.float32)
    return lax.cond(
        jnp.all(status.ok),
        lambda: jnp.ones((), jnp.float32),
        lambda: jax.pure_callback(fail, like, status),
    )


@_one_or_raise.def_vmap
def _(size: int, batched: Any, status: Status) -> tuple[Array, bool]:
    """One check for a whole batch, so that `vmap` keeps the callback behind its branch."""
    return _one_or_raise(Status(*jnp.broadcast_arrays(status.code, status.row))), False

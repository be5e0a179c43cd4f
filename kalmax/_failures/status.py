"""Numerical failure as data inside a loop, and as an exception after it."""

import collections
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._display.reprs import PublicModule
from .._jax.trees import Tree, is_traced
from .causes import CAUSE_BITS, FLAGGED, Cause, advice_for

Code = Int[Array, ""] | int
"""A `Cause`, or 0. A plain 0 says that a step cannot fail, and costs nothing."""


on_trial = jax.make_user_context(False)
"""Within `on_trial(True)`, a verb that fails gives NaN and does not raise.

JAX keys its traces on it, so a user's own `jit` sees it too.
"""

_UNDER_A_SAMPLER = (
    " A sampler such as NUTS, or an optimiser, tries bad values on its way: there, pass throw=False, "
    "and the log-likelihood is NaN, which NumPyro and BlackJAX reject as a divergence."
)


class NumericalError(RuntimeError):
    """A numerical failure. Under `jit`, JAX wraps the same message in an error of its own.

    Examples:
        >>> import kalmax as kx
        >>> exact = kx.Model(kx.Gaussian(0, 0), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 0))
        >>> try:
        ...     kx.log_likelihood(exact, [1.0])
        ... except kx.NumericalError as error:
        ...     print(error)
        Failed at row 0: the innovation covariance is singular to working precision. ...
    """


class Status(PublicModule):
    """Whether a run succeeded; if not, where it first failed and why. It prints as its message.

    Attributes:
        code: 0 on success. Compare `cause` instead: the other numbers may change.
        row: The first bad row, counted from the start of the call, or -1 if no row is to blame.
    """

    code: Int[Array, "*batch"]
    row: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run succeeded."""
        return self.code == 0

    @property
    def cause(self) -> Any:
        """A short name such as `"ok"` or `"singular"`; an array of them for a batch."""
        names = np.array([cause.name.lower() for cause in Cause], dtype=object)
        return names[np.asarray(self.code) & CAUSE_BITS]

    @property
    def message(self) -> str:
        """The row, the cause and a remedy; for a batch, those of its first failure."""
        codes, rows = np.asarray(self.code).ravel(), np.asarray(self.row).ravel()
        failed = np.flatnonzero(codes)
        if not len(failed):
            return "ok"
        first = failed[0]
        where = f" at row {rows[first]}" if rows[first] >= 0 else ""
        text = f"Failed{where}: {advice_for(int(codes[first]))}"
        if self.code.ndim:
            return f"{len(failed)} of {len(codes)} runs failed; the first is run {first}. {text}"
        return text

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else self.message

    def _repr_items(self) -> dict[str, Any]:
        if is_traced(self) or not eqx.is_array(self.code) or self.code.dtype.kind != "i":
            return super()._repr_items()
        if self.code.ndim:
            return {"causes": dict(collections.Counter(self.cause.flat)), "row": self.row}
        return {"cause": self.cause} | ({"row": int(self.row)} if self.code else {})


class AbstractResult(PublicModule):
    """What every verb's result has.

    Attributes:
        status: Whether the run succeeded; if not, where and why it failed.
    """

    status: Status

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether the run succeeded. If not, `status` says where and why."""
        return self.status.ok


def fail_unless(good: Bool[ArrayLike, ""], cause: Cause) -> Code:
    """0 if all is good, and otherwise the cause."""
    return jnp.where(good, np.int32(0), np.int32(cause))


def first_failure(*codes: Code) -> Code:
    """The first failure among these, or 0."""
    live = [code for code in codes if not (isinstance(code, int) and code == 0)]
    result = live.pop() if live else 0
    for code in reversed(live):
        result = jnp.where(code != 0, code, result)
    return result


def status_of(code: Code, row: ArrayLike = -1) -> Status:
    """A code as a status. Only a failure keeps its row."""
    code = jnp.asarray(code, jnp.int32)
    return Status(code, jnp.where(code == 0, -1, jnp.asarray(row, jnp.int32)))


def with_failure(status: Status, code: Code, row: ArrayLike = -1) -> Status:
    """The status if it is a failure, and otherwise the later one."""
    later = status_of(code, row)
    return jax.tree.map(lambda a, b: jnp.where(status.ok, b, a), status, later)


def with_flags(status: Status, flags: int) -> Status:
    """The status, knowing which remedies are in use: see `flags_for`."""
    if not flags:
        return status
    flagged = jnp.any(status.code == np.array(FLAGGED, np.int32))
    return Status(jnp.where(flagged, status.code + flags, status.code), status.row)


def followed_by(status: Status, later: Status) -> Status:
    """The first of two statuses that is a failure."""
    return with_failure(status, later.code, later.row)


def nan_if_failed(tree: Tree, code: Code) -> Tree:
    """NaN in every float of `tree`, and in its gradient, if there was a failure."""
    if isinstance(code, int) and code == 0:
        return tree
    return _scaled(tree, jnp.where(code == 0, 1.0, jnp.nan))


def nan_unless(good: Bool[Array, ""], x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`x` if all is good, and otherwise NaN in it and in its gradient."""
    return x * jnp.where(good, 1, jnp.nan).astype(x.dtype)


def raise_if_failed(tree: Tree, status: Status, throw: bool) -> Tree:
    """Give back `tree`, after raising if `throw` is set and `status` is a failure."""
    if not throw:
        return tree
    if isinstance(status.code, Tracer):
        if on_trial.value:
            return nan_if_failed(tree, jnp.max(status.code))
        # The callback's value enters every result, so that the compiler cannot drop it.
        return _scaled(tree, jax.jit(_one_or_raise)(status))
    if np.asarray(status.code).any():
        raise NumericalError(status.message + (_UNDER_A_SAMPLER if is_traced(tree) else ""))
    return tree


def _scaled(tree: Tree, by: Array) -> Tree:
    return jax.tree.map(lambda x: x * by.astype(x.dtype) if eqx.is_inexact_array(x) else x, tree)


@jax.custom_batching.custom_vmap
def _one_or_raise(status: Status) -> Array:
    def fail(status: Status) -> np.ndarray:
        if np.asarray(status.code).any():
            raise NumericalError(status.message + _UNDER_A_SAMPLER)
        return np.ones((), np.float32)

    def call_back() -> Array:
        return jax.pure_callback(fail, jax.ShapeDtypeStruct((), jnp.float32), status)

    return lax.cond(jnp.all(status.ok), lambda: jnp.ones((), jnp.float32), call_back)


@_one_or_raise.def_vmap
def _(size: int, batched: Any, status: Status) -> tuple[Array, bool]:
    """One check for a whole batch, so that `vmap` keeps the callback behind its branch."""
    return _one_or_raise(Status(*jnp.broadcast_arrays(status.code, status.row))), False

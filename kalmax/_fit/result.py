"""What a fit gives back, and why it could not start."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base.causes import Cause
from .._base.markers import is_marker, marked_values
from .._base.status import AbstractResult, NumericalError, Status
from .._base.tables import Report, Table
from .._engine.method import tidied
from .._jax.host import on_device, on_host
from .._jax.trees import is_traced
from .descent import Solution
from .objective import Objective

_SHOWN_VALUES = 16


class Fit(Report, AbstractResult):
    """A model with its marked values learned. It prints as a report.

    Attributes:
        model: The `Model`, in plain arrays.
        method: The method, likewise. Values that were marked in it are found here alone.
        params: The learned values in the user's units, shaped like the marked tree, with None for
            what was not marked.
        stderr: Their standard errors, shaped alike, and infinite where the data cannot identify a
            value. It is None unless `fit` maximised the likelihood over at most 100 values, by
            a method other than `ParticleFilter`, whose likelihood is too rough to have a curvature.
        loss: The final loss, summed over rows and sequences; by default, minus the log-likelihood.
        history: The loss at the start and after each step. Under `jit` it is padded with NaN.
        iterations: The number of steps taken.
        converged: Whether the optimiser stopped because it could do no better, and nothing shows that
            the loss could still fall. It is False if the likelihood has no maximum.
    """

    model: Any  # a `Model`; a type checker could not tell that its dynamics have an `F`
    method: Any
    params: PyTree
    stderr: PyTree
    loss: Float[Array, "*batch"]
    history: Float[Array, "*batch _"]
    iterations: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]
    _method_learned: bool = eqx.field(static=True, default=False)

    @property
    def unidentified(self) -> list[str]:
        """The paths of the values that the data cannot identify; read it outside `jit`."""
        errors = jax.tree.leaves_with_path(self.stderr)
        return [_path_name(path) for path, error in errors if np.isinf(error).any()]

    def _parts(self) -> list[str | Table] | None:
        if is_traced(self) or self.loss.ndim:
            return None
        if not on_host(self.status).ok:
            return [f"The fit could not start. {self.status}"]
        ending = "converged" if self.converged else "did not converge"
        losses = f"loss {on_host(self.history)[0]:.8g} to {self.loss:.8g}"
        parts: list[str | Table] = [f"Fit {ending} in {self.iterations} steps: {losses}"]
        values, errors = _texts(self.params, 5), _texts(self.stderr, 2)
        if rows := [(name, value, errors.get(name, "")) for name, value in values.items()]:
            parts.append(_Estimates(("", "value", "standard error" if errors else ""), rows))
        if self._method_learned:
            parts.append("The values marked in the method are in this fit's `method`.")
        if self.unidentified:
            parts.append(f"The data cannot identify all of: {', '.join(self.unidentified)}")
        return parts


class _Estimates(Table):
    """As text, each row is an equation: a matrix is too long for aligned columns."""

    def __str__(self) -> str:
        return "\n".join(f"  {n} = {x}" + (f" +- {e}" if e else "") for n, x, e in self.rows)


def as_fit(objective: Objective, end: Solution, status: Status, stderr: Any, traced: bool) -> Fit:
    history, steps = end.log
    ending = end.loss, history if traced else history[: steps + 1], steps, end.converged
    raw, status, stderr, ending = on_device((end.raw, status, stderr, ending))
    _, model, method = objective.parts(raw)
    method = None if method is None else tidied(method)
    params = marked_values(eqx.combine(raw, objective.fixed)[0])
    return Fit(status, model, method, params, stderr, *ending, bool(jax.tree.leaves(raw[1])))


def explain_start(objective: Objective, raw: PyTree, status: Status) -> None:
    """Raise with more than the status can say, if the loss or its gradient was not finite."""
    if status.code != Cause.NOT_FINITE:
        return
    loss, gradient, _ = objective.evaluate(raw)
    if not np.isfinite(loss):
        raise NumericalError(
            f"{status.message} The loss is {float(loss)} at the starting values. Check log_prior, "
            "and a loss function of your own."
        )
    names = [
        f"{owner}{_path_name(path)}"
        for owner, tree in zip(("", "method."), gradient, strict=True)
        for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_marker)
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(node))
    ]
    inputs = jax.tree.leaves(eqx.filter(objective.data.inputs, eqx.is_inexact_array))
    gaps = any(np.isnan(u).any() for u in inputs)
    raise NumericalError(
        f"{status.message} The loss is finite at the starting values, but its gradient is not, in: "
        f"{', '.join(names)}. Look for a square root, norm or power at zero, and for a jnp.where "
        "whose unused branch is not finite: guard that branch's argument with a second jnp.where."
        + (" The inputs hold NaN, which is another such branch; fill them in." if gaps else "")
    )


def _path_name(path: Any) -> str:
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return name.replace("._stored", ".cov").replace("._masses", ".weights") or "params"


def _texts(tree: PyTree, digits: int) -> dict[str, str]:
    return {_path_name(path): _text(x, digits) for path, x in jax.tree.leaves_with_path(tree)}


def _text(array: Any, digits: int) -> str:
    if array.size > _SHOWN_VALUES:
        return f"an array of shape {array.shape}"
    text = np.array2string(np.asarray(array), formatter={"all": lambda x: f"{x:.{digits}g}"})
    return text.replace("\n", "")

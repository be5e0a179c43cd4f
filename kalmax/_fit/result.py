"""What a fit gives back, and why it could not start."""

import re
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
from .criteria import information_criteria, why_no_criteria
from .descent import Solution
from .objective import Objective

_SHOWN_VALUES, _SHOWN_MEMBERS = 16, 8
_NEXT = "Check the model with kalmax.innovation_tests, and widen its noises with kalmax.inflate."
_CAUTIONS = {
    True: "Likelihood tunes one-step prediction, and can leave a filter overconfident.",
    False: "A low loss on these data can still leave a filter overconfident.",
}


class Fit(Report, AbstractResult):
    """A model with its marked values learned. It prints as a report, as does a batch from `jax.vmap`.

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
    _criteria: Float[Array, "*batch 2"] | None = None
    _why_no_criteria: str = eqx.field(static=True, default="")
    _by_likelihood: bool = eqx.field(static=True, default=True)

    @property
    def aic(self) -> Float[Array, "*batch"]:
        """Akaike's criterion, `2 loss + 2 k`. Of models of the same readings, prefer the lowest.

        As in statsmodels, `k` counts the learned numbers, and each direction in which a sequence's
        prior is flat. It raises unless the loss is the likelihood, without `log_prior` or gates.
        """
        return self._criterion(0)

    @property
    def bic(self) -> Float[Array, "*batch"]:
        """Schwarz's criterion, `2 loss + k log(n)`, for `n` rows that hold a reading; see `aic`."""
        return self._criterion(1)

    def _criterion(self, index: int) -> Float[Array, "*batch"]:
        if self._criteria is None:
            why = self._why_no_criteria or "this fit was opened from a file that does not hold them"
            raise _NoCriteria(f"AIC and BIC compare maximised likelihoods, but {why}.")
        return on_device(on_host(self._criteria)[..., index])

    @property
    def unidentified(self) -> list[str]:
        """The paths of the values that the data cannot identify; read it outside `jit`."""
        errors = jax.tree.leaves_with_path(self.stderr)
        return [_path_name(path) for path, error in errors if np.isinf(error).any()]

    def _parts(self) -> list[str | Table] | None:
        if is_traced(self):
            return None
        if not on_host(self.status).ok.any():
            return [f"The fit could not start. {self.status}"]
        parts = _batch_report(on_host(self)) if self.loss.ndim else self._own_report()
        if self._method_learned:
            parts.append("The values marked in the method are in this fit's `method`.")
        if self.unidentified:
            where = "In some fits, the" if self.loss.ndim else "The"
            parts.append(f"{where} data cannot identify all of: {', '.join(self.unidentified)}")
        return [*parts, _CAUTIONS[self._by_likelihood], _NEXT]

    def _own_report(self) -> list[str | Table]:
        ending = "converged" if self.converged else "did not converge"
        losses = f"loss {on_host(self.history)[0]:.8g} to {self.loss:.8g}"
        parts: list[str | Table] = [f"Fit {ending} in {self.iterations} steps: {losses}"]
        values, errors = _texts(self.params, 5), _texts(self.stderr, 2)
        if rows := [(name, value, errors.get(name, "")) for name, value in values.items()]:
            parts.append(_Estimates(("", "value", "standard error" if errors else ""), rows))
        if self._criteria is not None:
            parts.append(f"AIC {self.aic:.7g}, BIC {self.bic:.7g}")
        return parts


class _NoCriteria(ValueError, AttributeError):
    """It is an `AttributeError` too, so that `hasattr` and `inspect` can look at any fit."""


def _batch_report(fits: Fit) -> list[str | Table]:
    """How many converged, which did not, and the spread of the values among those that did."""
    good, steps = np.asarray(fits.converged), np.asarray(fits.iterations)[fits.ok]
    parts: list[str | Table] = [
        f"{good.sum()} of {good.size} fits converged. They took {steps.min()} to {steps.max()} "
        f"steps, with a median of {np.median(steps):g}."
    ]
    if good.any():
        rows = [
            (_path_name(path), *(_text(q, 4) for q in np.quantile(x[good], [0.05, 0.5, 0.95], 0)))
            for path, x in jax.tree.leaves_with_path(fits.params)
        ]
        parts.append(Table(("converged fits", "5%", "median", "95%"), rows))
    if places := np.argwhere(~good & fits.ok).tolist():
        names = [str(tuple(p) if len(p) > 1 else p[0]) for p in places[:_SHOWN_MEMBERS]]
        more = f", and {len(places) - len(names)} more" if len(places) > len(names) else ""
        parts.append(f"Did not converge: {', '.join(names)}{more}. See `converged`.")
    if not fits.ok.all():
        parts.append(f"Some could not start. {fits.status}")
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
    why = why_no_criteria(objective, model)
    criteria = None if why else on_device(information_criteria(objective, raw, model, end.loss))
    notes = bool(jax.tree.leaves(raw[1])), criteria, why, objective.loss == "likelihood"
    return Fit(status, model, method, params, stderr, *ending, *notes)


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
    name = re.sub(r"\.\((.*?)\)", r"[\1]", name)  # a pair of sensors
    return name.replace("._stored", ".cov").replace("._masses", ".weights") or "params"


def _texts(tree: PyTree, digits: int) -> dict[str, str]:
    return {_path_name(path): _text(x, digits) for path, x in jax.tree.leaves_with_path(tree)}


def _text(array: Any, digits: int) -> str:
    if array.size > _SHOWN_VALUES:
        return f"an array of shape {array.shape}"
    text = np.array2string(np.asarray(array), formatter={"all": lambda x: f"{x:.{digits}g}"})
    return text.replace("\n", "")

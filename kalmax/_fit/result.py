"""What a fit gives back, and why it could not start."""

import dataclasses
import functools
import re
import textwrap
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._display.tables import Report, Table
from .._engine.method import tidied
from .._failures.causes import Cause
from .._failures.status import AbstractResult, NumericalError, Status
from .._jax.captions import is_mapping_trees
from .._jax.closures import captured
from .._jax.host import namespace, on_device, on_host
from .._jax.saved_forms import AbstractSavedApart
from .._jax.trees import is_traced, replaced
from .._markers.markers import is_marker, marked_values
from .._model.model import Model
from .._storage import note_fitted
from .advice import Choice, InnovationCheck, keep_check, verdict_on
from .bounds import MEANINGS
from .criteria import information_criteria, why_no_criteria
from .descent import Solution
from .objective import Objective

_SHOWN_VALUES, _SHOWN_MEMBERS = 16, 8
_AGAINST_TRUTH = "A low loss on these data can still leave a filter overconfident on others."


class Fit(Report, AbstractResult, AbstractSavedApart):
    """A model with its marked values learned. It prints as a report, as does a batch from `jax.vmap`.

    Attributes:
        model: The `Model`, in plain arrays.
        method: The method, likewise. Values that were marked in it are found here alone.
        params: The learned values in the user's units, shaped like the marked tree, with None for
            what was not marked.
        stderr: Their standard errors, shaped alike, and infinite where the data cannot identify a
            value. It is None unless the loss is `"likelihood"` or `"long_run"`, over at most 100 values, by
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
    _criteria: Float[Array, "*batch 2"] | None = None  # zeros, if there are none
    _notes: "_Notes" = eqx.field(static=True, default_factory=lambda: _Notes())
    _bounds: PyTree = eqx.field(default=None, kw_only=True)  # see `Uncertainty`
    _choice: Choice | None = None

    @property
    def window(self) -> float | None:
        """What `loss="long_run"` averaged over; None if the values are those of another loss."""
        return None if self._choice is None else float(self._choice.window) or None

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
        if not self._has_criteria():
            why = (
                self._notes.why_no_criteria
                or "this fit was opened from a file that does not hold them"
            )
            raise _NoCriteria(f"AIC and BIC compare maximised likelihoods, but {why}.")
        both: Any = on_host(self._criteria)
        return on_device(namespace(both).where(both.any(axis=-1), both[..., index], np.nan))

    def _has_criteria(self) -> bool:
        if self._criteria is not None and is_traced(self._criteria):
            return not self._notes.why_no_criteria
        return bool(np.any(on_host(self._criteria)))

    def _as_saved(self) -> Self:
        criteria = self._criteria if self._has_criteria() else None
        bounds = self._bounds if is_traced(self._bounds) or self.at_bound else None
        return replaced(self, _criteria=criteria, _bounds=bounds)

    def _as_loaded(self, saved: Any) -> Any:
        if saved._criteria is None:
            saved = replaced(saved, _criteria=_no_criteria(saved.loss))
        if not jax.tree.leaves(saved._bounds) and self._bounds is not None:
            saved = replaced(saved, _bounds=jax.tree.map(lambda x: 0 * x, self._bounds))
        rebuild = self._notes.rebuild
        return saved if rebuild is None else replaced(saved, model=rebuild(saved.params))

    @property
    def unidentified(self) -> list[str]:
        """The paths of the values that the data cannot identify; read it outside `jit`."""
        errors = jax.tree.leaves_with_path(self.stderr)
        return [_path_name(path) for path, error in errors if np.isinf(error).any()]

    @property
    def at_bound(self) -> list[str]:
        """The paths of the values that ran to zero, or to a limit of `learn.bounded`.

        Their standard errors are infinite, and the others' take them as known. It is empty where
        `stderr` is None. Read it outside `jit`.
        """
        return [_path_name(p) for p, kind in jax.tree.leaves_with_path(self._bounds) if kind.any()]

    def _findings(self) -> list[str]:
        """What it means that some standard errors are infinite."""
        found = []
        errors = on_host(self.stderr)
        if self._bounds is not None:
            bounds = on_host(self._bounds)
            errors = jax.tree.map(lambda error, kind: np.where(kind, 0, error), errors, bounds)
            for kind, meaning in MEANINGS.items():
                leaves = jax.tree.leaves_with_path(bounds)
                names = [_elements(p, x == kind, self.loss.ndim) for p, x in leaves if kind in x]
                found += [textwrap.fill(meaning.format(", ".join(names)), 96)] if names else []
        unknown = [_path_name(p) for p, x in jax.tree.leaves_with_path(errors) if np.isinf(x).any()]
        if unknown:
            where = "In some fits, the" if self.loss.ndim else "The"
            found.append(f"{where} data cannot identify all of: {', '.join(unknown)}")
        return found

    def _parts(self) -> list[str | Table] | None:
        if is_traced(self):
            return None
        if not on_host(self.status).ok.any():
            return [f"The fit could not start. {self.status}"]
        parts = _batch_report(on_host(self)) if self.loss.ndim else self._own_report()
        if self._method_learned:
            parts.append("The values marked in the method are in this fit's `method`.")
        parts += self._findings()
        if self._choice is not None and not self.loss.ndim:
            return [*parts, *on_host(self._choice).explained(self.model)]
        return [*parts, verdict_on(self.loss) if self._notes.by_likelihood else _AGAINST_TRUTH]

    def _own_report(self) -> list[str | Table]:
        ending = "converged" if self.converged else "did not converge"
        losses = f"loss {on_host(self.history)[0]:.8g} to {self.loss:.8g}"
        parts: list[str | Table] = [f"Fit {ending} in {self.iterations} steps: {losses}"]
        values, errors = _texts(self.params, 5), _texts(self.stderr, 2)
        if rows := [(name, value, errors.get(name, "")) for name, value in values.items()]:
            parts.append(_Estimates(("", "value", "standard error" if errors else ""), rows))
        if self._has_criteria():
            parts.append(f"AIC {self.aic:.7g}, BIC {self.bic:.7g}")
        return parts


@dataclasses.dataclass(frozen=True, eq=False)
class _Notes:
    """How a fit was made. Like a `Caption`, they do not keep `jax.tree.map` from combining fits."""

    why_no_criteria: str = ""
    by_likelihood: bool = True
    rebuild: Callable[[PyTree], Model] | None = None  # from `params`, if functions close over them

    def __eq__(self, other: object) -> bool:
        return (isinstance(other, _Notes) and vars(self) == vars(other)) or is_mapping_trees()

    def __hash__(self) -> int:
        return hash((self.why_no_criteria, self.by_likelihood))


def _no_criteria(loss: Array) -> Float[Array, "*batch 2"]:
    return jax.device_put(np.zeros((*loss.shape, 2), loss.dtype))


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


def as_fit(
    objective: Objective,
    end: Solution,
    status: Status,
    stderr: Any,
    traced: bool,
    start: Model | None = None,
    choice: Choice | None = None,
    bounds: PyTree = None,
) -> Fit:
    """`start` is the model at the starting values, if a function builds it."""
    history, steps = end.log
    ending = end.loss, history if traced else history[: steps + 1], steps, end.converged
    raw, status, stderr, ending = on_device((end.raw, status, stderr, ending))
    tree, model, method = objective.parts(raw)
    method = None if method is None else tidied(method)
    params = marked_values(eqx.combine(raw, objective.fixed)[0])
    why = why_no_criteria(objective, model)
    if why:
        criteria = _no_criteria(end.loss)
    else:
        criteria = on_device(information_criteria(objective, raw, model, end.loss))
    rebuild = None
    if objective.build is not None and not traced:
        note_fitted(jax.tree.leaves(params))
        if _note_captured(start, model):
            rebuild = functools.partial(_rebuilt, objective.build, tree)
    notes = _Notes(why, objective.loss == "likelihood", rebuild)
    method_learned = bool(jax.tree.leaves(raw[1]))
    private = method_learned, criteria, notes, on_device(choice)
    fit = Fit(status, model, method, params, stderr, *ending, *private, _bounds=on_device(bounds))
    if notes.by_likelihood and choice is None and not traced and objective.mesh is None:
        keep_check(fit.loss, InnovationCheck(model, method, objective.data))
    return fit


def _note_captured(start: Model | None, model: Model) -> bool:
    """Whether the model's functions close over arrays. `save` is told of those that the fit moved."""
    before, after = (captured(each, eqx.is_inexact_array) for each in (start, model))
    pairs = zip(before, after, strict=False)
    note_fitted(new for old, new in pairs if old is not new and not np.array_equal(old, new))
    return bool(after)


def _rebuilt(build: Callable[[PyTree], Model], tree: PyTree, params: PyTree) -> Model:
    return build(eqx.combine(params, tree))


def explain_start(objective: Objective, raw: PyTree, status: Status) -> None:
    """Raise with more than the status can say, if the loss or its gradient was not finite."""
    if status.code != Cause.NOT_FINITE:
        return
    loss, gradient, _ = objective.evaluate(raw)
    if objective.loss == "long_run":
        raise NumericalError(
            f"{status.message} The means over the long-run fit's windows have no density. The model "
            "may be unstable over so long a time, or be free of noise. Give a shorter window=."
        )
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


def _elements(path: Any, chosen: Bool[np.ndarray, "..."], batch_axes: int) -> str:
    """A value's name, with which of its elements are meant; for a batch, in how many fits."""
    name = _path_name(path)
    if batch_axes:
        count = chosen.any(axis=tuple(range(batch_axes, chosen.ndim))).sum()
        return f"{name} in {count} of the fits"
    if chosen.all() or chosen.sum() > _SHOWN_MEMBERS:
        return name if chosen.all() else f"part of {name}"
    return ", ".join(f"{name}{place}" for place in np.argwhere(chosen).tolist())


def _texts(tree: PyTree, digits: int) -> dict[str, str]:
    return {_path_name(path): _text(x, digits) for path, x in jax.tree.leaves_with_path(tree)}


def _text(array: Any, digits: int) -> str:
    if array.size > _SHOWN_VALUES:
        return f"an array of shape {array.shape}"
    text = np.array2string(np.asarray(array), formatter={"all": lambda x: f"{x:.{digits}g}"})
    return text.replace("\n", "")

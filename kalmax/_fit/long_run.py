"""The long-run fit, which goes on from the likelihood's. It runs on the host.

1. Leave out any wild readings, and test the innovations. If they pass, the likelihood's values stand.
2. Otherwise linearise about the filter's path, and fit the means of the residuals over long windows.
3. For a model that is not linear, do that again about the better path that the new values give.
4. Put back any variance that fell on slight evidence, if single innovations are now too large.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._checks.arrays import Numbers, check_type
from .._engine.compiled import compiled
from .._failures.status import Status
from .._inference.sequences import Sequences
from .._jax.host import on_device, on_host, put, raveled
from .._jax.trees import replaced
from .._kalman.method import AbstractGaussianMethod
from .._linalg import round_off
from .._long_run.choice import (
    FEWEST_WINDOWS,
    Stream,
    long_run_test,
    plain_ratio,
    remaining_ratio,
    streams_of,
)
from .._long_run.plans import window_plan
from .._long_run.survey import Survey, survey
from .._long_run.wild import without_wild
from .._long_run.window_means import WindowModel, WindowPlan, window_loss, window_model
from .._long_run.windows import as_positive
from .._markers.markers import marked_values
from .._model.model import Model, has_adaptive_noise, with_gates
from .advice import Choice
from .coordinates import Coordinates, measure_units
from .descent import Log, Problem, Solution, loss_noise
from .expansion import expanded
from .objective import Anchor, Objective

Descend = Callable[..., tuple[Solution, Status]]

# The means may say nothing of a value, such as a noise that is all fast. A prior with this
# width, in its logarithm or its own unit, keeps it near what the likelihood found.
_LEEWAY = 3.0
# Past so many values, an expansion would cost more passes than the search does.
_MOST_EXPANDED = 32
# A change in the log density that no estimate would show, and one that a first path can ignore.
_NEGLIGIBLE = 1e-4
_ROUGH = 0.1
# A change in it that is clear evidence, and the width that holds a value without such evidence.
_CLEAR = 5.0
_HELD = 0.1


class Options(NamedTuple):
    """As the user gave them."""

    window: float | None
    sources: Any
    groups: Any


class Outcome(NamedTuple):
    objective: Objective
    end: Solution
    status: Status
    choice: Choice


def options_for(loss: Any, window: Numbers | None, sources: Any, groups: Any) -> Options | None:
    """None for any other loss."""
    if loss == "long_run":
        return Options(as_positive(window, "window"), sources, groups)
    if not (window is None and sources is None and groups is None):
        raise ValueError('window=, sources= and groups= are for loss="long_run" alone.')
    return None


def check_problem(objective: Objective, raw: PyTree, options: Options, traced: bool) -> None:
    """Raise for what cannot be fitted, before any time is spent on the likelihood."""
    if traced:
        raise ValueError('loss="long_run" runs on the host, so call it outside jit, vmap and grad.')
    _, model, method = objective.parts(raw)
    wanted = "a Gaussian method such as EKF()"
    check_type(method, AbstractGaussianMethod | None, 'With loss="long_run", method', wanted)
    if jax.tree.leaves(raw[1]):
        raise ValueError(
            'loss="long_run" judges the model alone, so it cannot learn a value marked in the method.'
        )
    if has_adaptive_noise(model):
        raise ValueError(
            'loss="long_run" cannot take StudentT noise, since a mean does not discount outliers. '
            "Give the sensor a Gaussian noise and a gate."
        )
    streams = _streams(objective, raw, options)
    if options.window is None:
        if not any(stream.is_long_enough for stream in streams.values()):
            readings = max(stream.heard.sum() for stream in streams.values())
            raise ValueError(
                f'loss="long_run" needs {FEWEST_WINDOWS**2} readings of a sensor to choose a window, '
                f"but the most is {readings}. Give a longer log or several, or use the likelihood."
            )
        return
    windows = max(stream.count_windows(options.window) for stream in streams.values())
    if windows < FEWEST_WINDOWS:
        raise ValueError(
            f"The readings fill {windows} windows of {options.window:g}, but the long-run fit needs "
            f"{FEWEST_WINDOWS}. Give a shorter window or a longer log. A window is in the units of "
            "times, or in rows without them."
        )


def fit_long_run(descend: Descend, problem: Problem, end: Solution, options: Options) -> Outcome:
    """`problem` is the likelihood's, without what gates rejected, and `end` is its solution."""
    objective = problem.objective
    empty = Log.empty(len(end.log.history) - 1, objective.dtype)
    found, status = survey(*_ungated(objective, end.raw), objective.data)
    _, gated, method = objective.parts(end.raw)
    data, wild = without_wild(gated, method, objective.data, found.innovations)
    if wild:
        objective = replaced(objective, data=data)
        end = descend(objective, end.raw, empty)[0]
        found, status = survey(*_ungated(objective, end.raw), data)

    streams = _streams(objective, end.raw, options)
    finding = None
    window = options.window
    if window is None:
        finding = long_run_test(streams, found.innovations)
        if finding is None or not finding.faulty:
            return Outcome(objective, end, status, Choice.of(gated, None, finding, wild))
        window = finding.window

    anchor = _anchor(problem._replace(objective=objective), end)
    objective = replaced(objective, loss="long_run", anchor=anchor, small=False)
    end = end._replace(log=empty)
    last = objective
    for change in (_NEGLIGIBLE,) if gated.linear else (_ROUGH, _NEGLIGIBLE):
        if status.ok:
            plan = window_plan(*_ungated(objective, end.raw), data, found, streams, window)
            last, end, status = _search(
                descend, problem._replace(objective=objective), plan, end, change
            )
        if status.ok:  # This also shows that the full-rate filter works at the new values.
            found, status = survey(*_ungated(objective, end.raw), data)
    if status.ok:
        last, end, found = _with_fast_noise_kept(descend, last, end, found, problem.coordinates)
    remaining = remaining_ratio(streams, found.innovations, window) if status.ok else 1.0
    return Outcome(last, end, status, Choice.of(gated, window, finding, wild, remaining))


def _search(
    descend: Descend, problem: Problem, plan: WindowPlan, start: Solution, change: float
) -> tuple[Objective, Solution, Status]:
    """By the expansion if that proves exact, and otherwise through the whole log at each step.

    A `change` in the loss counts as none.
    """
    coordinates = problem.coordinates
    means = sum(np.count_nonzero(sensor.noise_scales) for sensor in on_host(plan.cuts[0].sensors))
    tolerance = max(problem.tolerance, change / max(means, 1))
    objective = replaced(problem.objective, means=jax.device_put(np.int32(means)))
    exact = objective.with_data(windows=plan)
    if not len(coordinates.free) and len(coordinates.logarithms) <= _MOST_EXPANDED:
        model_at = functools.partial(_window_models, exact)
        values_at = functools.partial(_values, objective.fixed)
        expansion = expanded(model_at, values_at, start.raw, objective.data.count)
        quick = objective.with_data(windows=expansion)
        end, status = _descend(descend, quick, start, tolerance)
        real = _loss(model_at(end.raw)) + on_host(objective.penalty(end.raw))
        allowed = change + 10 * round_off(real) * abs(real)
        if status.ok and abs(real - end.loss) <= allowed:
            return quick, end, status
    return exact, *_descend(descend, exact, start, tolerance)


def _descend(
    descend: Descend, objective: Objective, start: Solution, tolerance: float
) -> tuple[Solution, Status]:
    """A first search begins with no anchor, which would hold a variance on a plateau near zero."""
    if not start.log.steps:
        centre, width = on_host(cast(Anchor, objective.anchor))
        adrift = replaced(objective, anchor=jax.device_put(Anchor(centre, np.inf * width)))
        rough = max(tolerance, _ROUGH / float(objective.scale(start.loss)))
        start = descend(adrift, start.raw, start.log, rough)[0]
    return descend(objective, start.raw, start.log, tolerance)


def _with_fast_noise_kept(
    descend: Descend, objective: Objective, end: Solution, found: Survey, coordinates: Coordinates
) -> tuple[Objective, Solution, Survey]:
    """Undo the fall of a variance that single innovations need, if the means hardly asked for it."""

    def surveyed(raw: PyTree) -> tuple[Survey, Status]:
        return survey(*_ungated(objective, raw), objective.data)

    tolerance = _NEGLIGIBLE / float(objective.scale(end.loss))
    untried = np.array(coordinates.logarithms)
    while plain_ratio(found.innovations) > 1:
        centre, width = on_host(cast(Anchor, objective.anchor))
        x, unravel = raveled(on_host(end.raw))
        fallen = np.flatnonzero(untried & (x < centre))
        if not len(fallen):
            break
        restored = [unravel(put(x, i, centre[i])) for i in fallen]
        best = np.argmin([plain_ratio(surveyed(raw)[0].innovations) for raw in restored])
        untried[fallen[best]] = False
        held = replaced(
            objective, anchor=on_device(Anchor(centre, put(width, fallen[best], _HELD)))
        )
        trial = descend(held, restored[best], end.log, tolerance)[0]
        after, status = surveyed(trial.raw)
        better = plain_ratio(after.innovations) < plain_ratio(found.innovations)
        if status.ok and better and trial.loss < end.loss + _CLEAR:
            objective = held
            end = trial
            found = after
    return objective, end, found


def _anchor(problem: Problem, end: Solution) -> Anchor:
    x, unravel = raveled(end.raw)
    at = functools.partial(problem.at, unravel)
    units = np.ones_like(x)
    if len(problem.coordinates.free):
        here = at(x)
        noise = loss_noise(problem.objective.dtype, here.loss)
        units = measure_units(at, here, problem.coordinates.free, noise, True, False)
    return jax.device_put(Anchor(x, _LEEWAY * units))  # pyright: ignore


def _ungated(objective: Objective, raw: PyTree) -> tuple[Model, Any]:
    _, model, method = objective.parts(raw)
    return with_gates(model, lambda gate: None), method


def _streams(objective: Objective, raw: PyTree, options: Options) -> dict[str, Stream]:
    model = objective.parts(raw)[1]
    return streams_of(model, objective.data, options.groups, options.sources)


def _values(fixed: PyTree, raw: PyTree) -> PyTree:
    return marked_values(eqx.combine(raw, fixed))


@compiled
def _window_models(objective: Objective, raw: PyTree) -> WindowModel:
    model, method = _ungated(objective, raw)

    def of_log(log: Sequences) -> WindowModel:
        return window_model(log.run(model, method), log.windows)[0]

    return objective.data.map(of_log)


@jax.jit
def _loss(models: WindowModel) -> Float[Array, ""]:
    return window_loss(models) if models.mean.ndim == 1 else jax.vmap(window_loss)(models).sum()

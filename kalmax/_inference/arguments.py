"""From a verb's arguments to a run, with the default method where none is given."""

import sys
from typing import Any

from jaxtyping import PRNGKeyArray

from .._checks.arrays import as_key, as_numbers, check_type
from .._data.pandas_indexes import warn_of_dates
from .._distributions.belief import AbstractBelief
from .._distributions.information import may_be_flat
from .._engine.method import AbstractMethod, algorithm_of, for_flat_prior
from .._engine.run import Run, belief_dtype, counts_rows
from .._engine.timeline import Timeline, as_readings, check_readings
from .._engine.unread_inputs import warn_if_unread
from .._kalman.filters import EKF, KF
from .._model.model import Model, by_sensor, entry_label, require_model, sensors_of


def run_over(
    model: Model,
    ys: Any,
    method: AbstractMethod | None,
    times: Any = None,
    inputs: Any = None,
    t0: Any = None,
    k0: Any = 0,
    key: Any = None,
    missing: bool = True,
) -> Run:
    """The run of a method over readings, after a warning of any likely mistake."""
    run = checked_run(model, ys, method, times, inputs, t0, k0, key, missing)
    warn_of_mistakes(run, ys=ys, inputs=inputs)
    return run


def warn_of_mistakes(run: Run, **given: Any) -> None:
    """`given` are the arguments that have rows, as the user wrote them."""
    if run.timeline.times is None and "pandas" in sys.modules:
        warn_of_dates(lambda: counts_rows(run.model), **given)
    if run.timeline.inputs is not None:
        warn_if_unread(run.timeline.inputs, run.model, method=run.method)


def checked_run(
    model: Model,
    ys: Any,
    method: AbstractMethod | None,
    times: Any,
    inputs: Any,
    t0: Any,
    k0: Any,
    key: Any,
    missing: bool,
) -> Run:
    require_model(model)
    readings = as_readings(model, ys, missing)
    timeline = Timeline(len(next(iter(readings.values()))), times, inputs, t0, k0, ys)
    given = [y for y in by_sensor(model, ys, "ys").values() if not isinstance(y, list | tuple)]
    dtype = belief_dtype(model.prior, *(readings.values() if given else ()))
    method, key = choose_method(model, model.prior, method, key)
    return Run(model, method, readings, timeline, key, bool(missing), dtype)


def check_start(model: Model, belief: AbstractBelief) -> None:
    """Equinox takes long to bind a method, so a live loop's other checks wait for the one trace."""
    require_model(model)
    check_type(belief, AbstractBelief, "belief", "a belief such as a Gaussian or a filter's final")


def one_row(model: Model, belief: AbstractBelief, y: Any) -> tuple[dict[str, Any], Any]:
    """Each sensor's reading as a vector, or None where none was given; and the update's precision."""
    given = {name: y for name, y in by_sensor(model, y, "y").items() if y is not None}
    ys: dict[str, Any] = dict.fromkeys(sensors_of(model))
    for name, y in given.items():
        y = as_numbers(y, label := entry_label(model, "y", name))
        if y.ndim > 1:
            raise ValueError(f"{label} must be one reading, a vector; got shape {y.shape}.")
        ys[name] = y if y.ndim else y.reshape(1)
        check_readings(ys[name], sensors_of(model)[name].space, label, True)
    return ys, belief_dtype(belief, *given.values())


def choose_method(
    model: Model, belief: AbstractBelief, method: AbstractMethod | None, key: Any
) -> tuple[AbstractMethod, PRNGKeyArray | None]:
    """The method to run, and its key if it needs one."""
    if method is None:
        method = KF() if model.linear else EKF()
    check_type(method, AbstractMethod, "method", "a method such as EKF() or SigmaPointFilter(rule)")
    if may_be_flat(belief):
        method = for_flat_prior(method)
    algorithm = algorithm_of(method)
    algorithm.check(model, belief)
    if algorithm.random and key is None:
        raise ValueError(f"{type(method).__name__} is random, so it needs key=jax.random.key(...).")
    return method, as_key(key) if algorithm.random else None

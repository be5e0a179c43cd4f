"""Noises raised to their long-run variance, so that a covariance is honest on real data."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._checks.arrays import Numbers, check_type
from .._data.stamps import Time
from .._data.times import TimesLike
from .._engine.compiled import reading_once
from .._failures.status import Status, nan_if_failed, raise_if_failed
from .._inference.sequences import Sequences, as_sequences
from .._jax.host import on_device
from .._jax.trees import is_traced
from .._kalman.method import AbstractGaussianMethod
from .._markers.markers import resolve
from .._model.model import (
    Model,
    Readings,
    as_given,
    by_sensor,
    has_gates,
    require_model,
    sensors_of,
    with_gates,
)
from .._model.values import Inputs
from .corrections import Corrections, corrections
from .factor_search import FactorSearch
from .inflation import Inflation, doubts_about
from .noise_groups import noise_groups
from .scaling import scaled_model
from .survey import by_log
from .wild import without, without_wild
from .windows import Labels, as_positive


def inflate(
    model: Model,
    ys: Readings,
    method: AbstractGaussianMethod | None = None,
    *,
    groups: Labels | Mapping[str, Labels] | None = None,
    sources: Labels | Mapping[str, Labels] | None = None,
    window: Numbers | None = None,
    limit: float | None = None,
    batch: bool = False,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Numbers = 0,
    key: PRNGKeyArray | None = None,
    throw: bool = True,
) -> Inflation:
    """Scale a model's noises to allow for errors that are correlated in time. It needs no truth.

    A filter takes errors to be white, so it averages them down faster than real ones fall, and is
    overconfident even when `fit` has tuned it. This sums the innovations, and the corrections to the
    state, over long windows. It multiplies each noise by how much more those sums vary than the filter
    says, and repeats until none does. A smoother then checks that the right noises were blamed.

    A factor is never below 1, and 99 right models in 100 are left as they are. An error that looks like
    motion leaves no trace, and is not seen; nor is all of one that outlasts the window.

    It runs on the host, so call it outside `jit`.

    Args:
        model: The model, best tuned by `fit` first. Markers are fixed at their present values. Its
            gates decide once, before anything is scaled, which readings count. A sensor that has
            none loses a few wild readings, past ten deviations, and a warning says so.
        ys: One log or several, as in `fit`: an array `(logs, T, m)`, or a list of logs.
        method: A Gaussian method, as in `filter`. The noises are measured with the Kalman gain, so
            `consider=` and a fixed gain are set aside.
        groups: A label for each element of a reading; a dict of them for named sensors. Elements with
            one label share a factor. By default each has its own.
        sources: A label for each row, such as the landmark that it saw; a dict of them for named
            sensors. Errors are then taken to persist only within a source. A label is a number, a
            string, or a row of numbers. For several logs they follow `ys`, or are shared.
        window: The time to sum over, which should be several times as long as errors persist. By
            default it is the log's duration over the square root of the number of readings.
        limit: The largest factor. By default there is none.
        batch: Whether `ys` is several logs, where its shape leaves that in doubt: as for scalar readings.
        times: As in `fit`.
        inputs: As in `fit`.
        t0: As in `filter`.
        k0: As in `filter`.
        key: The source of the draws that calibrate the smoother, and of `MCKF`'s; by default a fixed one.
        throw: Whether a numerical failure raises. If not, see the result's `ok` and `status`.

    Returns:
        The scaled `model`, and the factors on the variances: `process` and `sensor`. It prints as a
        report. A warning says if it did not settle, had too little data, or began far from a fit.

    Examples:
        A constant, read by a sensor that holds each error for ten readings, and so is about that
        many times worse than it seems:

        >>> import numpy as np
        >>> import kalmax as kx
        >>> ys = np.repeat(np.random.default_rng(0).normal(size=1000), 10)
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
        >>> print(kx.inflate(model, ys).sensor.round())
        [9.]

    References:
        Harvey and Koopman (1992). Diagnostic checking of unobserved-components time series models.
        Journal of Business and Economic Statistics 10(4).

        Newey and West (1987). A simple, positive semi-definite, heteroskedasticity and autocorrelation
        consistent covariance matrix. Econometrica 55(3).
    """
    require_model(model)
    check_type(method, AbstractGaussianMethod | None, "method", "a Gaussian method such as EKF()")
    if is_traced((model, ys, method, times, inputs, t0, k0, key)):
        raise ValueError("inflate runs on the host, so call it outside jit, vmap and grad.")
    window = as_positive(window, "window")
    limit = as_positive(limit, "limit") or np.inf
    if limit < 1:
        raise ValueError(f"limit is the largest factor, so it must be at least 1; got {limit}.")
    model, method = resolve((model, method))
    batch = bool(batch) or all(map(_is_list_of_logs, by_sensor(model, ys, "ys").values()))
    key = jax.random.key(0) if key is None else key
    data = as_sequences(model, ys, times, inputs, t0, k0, key, batched=batch)
    data.warn_if_unread(model, method)

    with reading_once():
        found, status = _measured(model, method, data)
        passes, locked_out, ungated = 1, set(), with_gates(model, lambda gate: None)
        wild = {}
        if status.ok:
            innovations = {name: np.asarray(each.filtered) for name, each in found.sensors.items()}
            data, wild = without_wild(model, method, data, innovations)
        if has_gates(model):
            data, locked_out = _without_rejected(model, data, found)
        if (locked_out or wild) and status.ok:
            (found, status), passes = _measured(ungated, method, data), 2
        listed = noise_groups(model, data, found, groups, sources, window)
        search = FactorSearch(listed, found, limit)
        for _ in search.moves() if status.ok else ():
            (found, status), passes = _measured(_scaled(ungated, search), method, data), passes + 1
            if not status.ok:
                break
            search.take(found)

    process, sensor = search.by_element()
    scaled: Any = _scaled(model, search), *on_device((process, as_given(model, sensor)))
    rest: Any = on_device((np.int32(passes), search.evidence(locked_out)))
    labels = tuple(group.label for group in listed)
    counts = np.array([wild.get(name, 0) for name in sensors_of(model)], np.int32)
    fields: Any = *nan_if_failed(scaled, int(status.code)), *rest, labels, on_device(counts)
    result = Inflation(on_device(status), *fields)
    if status.ok and (doubts := doubts_about(result)):
        warnings.warn(" ".join(["inflate:", *doubts]), stacklevel=2)
    return raise_if_failed(result, status, throw)


def _scaled(model: Model, search: FactorSearch) -> Model:
    return scaled_model(model, *jax.tree.map(np.sqrt, search.by_element()))


def _measured(model: Model, method: Any, data: Sequences) -> tuple[Corrections, Status]:
    """One pass, on the host and with an axis of logs, and its first failure."""
    return by_log(data, *corrections(model, method, data))


def _without_rejected(
    model: Model, data: Sequences, found: Corrections
) -> tuple[Sequences, set[str]]:
    """The logs without what the gates rejected, and the sensors whose gates are not to be believed."""
    lost = {}
    locked_out = set()
    for name, rejected in found.rejected.items():
        used = ~np.isnan(found.sensors[name].filtered)
        locked = rejected.sum(axis=(1, 2)) > used.sum(axis=(1, 2))
        if locked.any():
            locked_out.add(name)
        lost[name] = rejected & ~locked[:, None, None]
    return without(model, data, lost), locked_out


def _is_list_of_logs(ys: Any) -> bool:
    """A list of vectors with one length is the rows of one log."""
    if not isinstance(ys, list) or not all(np.ndim(item) for item in ys):
        return False
    return len(set(map(len, ys))) > 1

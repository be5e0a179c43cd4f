"""Monte Carlo studies: many simulated trials, run in chunks and tallied."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from .._analysis.design import Design
from .._checks.arrays import Numbers, as_key, check_count, check_type
from .._data.stamps import Time
from .._data.times import TimesLike
from .._engine.compiled import compiled
from .._engine.devices import as_mesh, device_count, local_copy, on_each_device
from .._engine.method import AbstractMethod
from .._engine.progress import accumulate, is_tracing, progress_bar
from .._engine.run import Run
from .._engine.timeline import Timeline, count_rows
from .._failures.status import NumericalError, raise_if_failed
from .._jax.host import on_host
from .._jax.trees import closure_convert, take, tree_full
from .._markers.markers import resolve
from .._model.model import Model, has_named_sensors, labels_of
from .._model.values import Inputs
from .._spaces.labels import StateLabels
from .study import Comparison, Study
from .tally import merged
from .trial import Outcome, Scores, run_trial

MAX_TRIALS = 100_000_000
_MAX_CHUNK = 1_000_000
# A chunk holds about this many bytes of covariances, and at most this many trials.
_CHUNK_BYTES = 2**23
_CHUNK_TRIALS = 256
# But it has enough to fill a kernel's lanes on two threads, while they fit in this many bytes.
_LEAST_TRIALS, _MOST_BYTES = 8, 2**28
# Devices wait for one another after each round, so each runs this many chunks in one.
_SHARDED_CHUNKS = 16


def monte_carlo(
    key: PRNGKeyArray,
    model: Model,
    method: AbstractMethod | None = None,
    *,
    trials: int,
    steps: int | None = None,
    truth_model: Model | None = None,
    truth_map: Callable[[Array], Numbers] | None = None,
    present: Numbers | Mapping[str, Numbers] | None = None,
    times: TimesLike | None = None,
    inputs: Inputs = None,
    t0: Time | None = None,
    k0: Int[ArrayLike, ""] = 0,
    chunk: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    throw: bool = True,
) -> Study:
    """Simulate and filter many trials, to learn whether the filter's covariance can be trusted.

    Trial `i` is `simulate(k, truth_model)` followed by `filter(model, ..., key=k)`, with
    `k = jax.random.fold_in(key, i)`, whatever the chunks or devices.

    Args:
        key: The source of every draw.
        model: The filter's model.
        method: As in `filter`.
        trials: The number of trials, up to 100 million.
        steps: The number of rows; `times` or `inputs` may stand in for it.
        truth_model: What to simulate, if it is not `model`.
        truth_map: A function from a true state to the filter's state, where the two differ.
        present: Which readings the filter gets: booleans of shape `(T,)` or `(T, m)`, or a dict of
            them for named sensors. By default, all.
        times: As in `filter`.
        inputs: As in `filter`.
        t0: As in `filter`.
        k0: As in `filter`.
        chunk: The number of trials that one device runs at a time, which bounds the memory; up
            to a million.
        mesh: Devices to share the trials among, on one host or many.
        progress: Whether to show a progress bar; by default only on a terminal or in a notebook.
        throw: Whether a failed trial raises. If not, the study counts it and reports on the rest.

    Returns:
        Statistics for each row, and a `verdict`. It prints as a report.

    Examples:
        A filter that takes its sensor to be a hundred times as good as it is:

        >>> import jax
        >>> import kalmax as kx
        >>> def walk(r):
        ...     return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, r))
        >>> key = jax.random.key(0)
        >>> kx.monte_carlo(key, walk(1), trials=200, steps=5, truth_model=walk(100)).verdict
        'overconfident'

    References:
        Bar-Shalom, Li and Kirubarajan (2001). Estimation with Applications to Tracking and
        Navigation. Wiley.
    """
    trials, key, mesh = check_count(trials, "trials", most=MAX_TRIALS), as_key(key), as_mesh(mesh)
    timeline = Timeline(count_rows(steps, times, inputs), times, inputs, t0, k0)
    design = Design.of(model, method, timeline, key, truth_model, truth_map, present)
    experiment = _Experiment(design, key, np.int32(trials))

    devices = device_count(mesh)
    limit = _usual_chunk(design.run) if chunk is None else check_count(chunk, "chunk")
    check_count(min(limit, trials), "chunk", most=_MAX_CHUNK)
    rounds = math.ceil(trials / (limit * devices * (1 if mesh is None else _SHARDED_CHUNKS)))
    count = math.ceil(trials / (rounds * devices * limit))
    size = math.ceil(trials / (rounds * devices * count))
    traced = is_tracing(experiment)
    with progress_bar(False if traced else progress, trials, "Monte Carlo", "trial") as bar:

        def one_round(index: Any) -> tuple[Scores, Outcome]:
            return local_copy(_round(experiment, index, count, size, mesh), mesh)

        def body(scores: Scores | None, index: Array) -> tuple[Scores, Outcome]:
            own, outcomes = one_round(index)
            bar.update(min(count * size * devices, trials - bar.n))
            return own if scores is None else merged(scores, own), outcomes

        blank: Any = tree_full(jax.eval_shape(one_round, np.int32(0))[0], 0) if traced else None
        scores, outcomes = accumulate(body, blank, rounds, traced)

    study = _study(scores, outcomes, trials, has_named_sensors(model), labels_of(model))
    if throw and not traced and not on_host(study.status).ok:
        raise NumericalError(
            f"{study.trial_status.message} With throw=False, the study counts failed trials and "
            "reports on the rest."
        )
    return raise_if_failed(study, study.status, throw)


def compare(
    key: PRNGKeyArray, model: Model, methods: Mapping[str, AbstractMethod], **options: Any
) -> Comparison:
    """Study several named methods on the same draws.

    Args:
        key: The source of every draw.
        model: The model that they all filter with.
        methods: The methods, by name.
        **options: Those of `monte_carlo`, such as `trials` and `steps`. Failed trials are counted,
            and raise only if you pass `throw=True`.

    Returns:
        A dict of studies, by name. It prints as a table.

    Examples:
        >>> import jax
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, 1))
        >>> methods = {"Kalman": kx.KF(), "deaf": kx.FixedGain([[0.0]])}
        >>> studies = kx.compare(jax.random.key(0), model, methods, trials=200, steps=5)
        >>> print(studies["Kalman"].rmse[-1] < studies["deaf"].rmse[-1])
        [ True]
    """
    check_type(methods, Mapping, "methods", 'a dict such as {"EKF": kalmax.EKF()}')
    options = {"throw": False, **options}
    studies = {name: monte_carlo(key, model, method, **options) for name, method in methods.items()}
    return Comparison(studies)


def sweep(
    key: PRNGKeyArray,
    build: Callable[[Any], Model],
    values: Iterable[Any],
    method: AbstractMethod | None = None,
    **options: Any,
) -> Comparison:
    """Study the model `build(value)` for each value, on the same draws.

    With a `truth_model`, every filter sees the very same data; without, each model is its own truth.
    Models that differ only in their arrays compile once.

    Args:
        key: The source of every draw.
        build: A function from a value to a model.
        values: The values to try.
        method: As in `filter`.
        **options: As in `compare`.

    Returns:
        A dict of studies, by value. It prints as a table. In its keys, arrays and lists become
        tuples, and dicts tuples of their items.

    Examples:
        >>> import jax
        >>> import kalmax as kx
        >>> def walk(r):
        ...     return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.LinearSensor(1, r))
        >>> key = jax.random.key(0)
        >>> studies = kx.sweep(key, walk, [1, 10_000], trials=200, steps=5, truth_model=walk(100))
        >>> print(studies[1].verdict, studies[10_000].verdict)
        overconfident conservative
    """
    options = {"throw": False, **options}
    values = np.asarray(values).tolist() if eqx.is_array(values) else values
    labelled = {_label(value): value for value in values}
    studies = {name: monte_carlo(key, build(v), method, **options) for name, v in labelled.items()}
    return Comparison(studies)


def _label(value: Any) -> Hashable:
    """A value as a dict's key: arrays and lists become tuples, and dicts tuples of their items."""
    if isinstance(value, np.ndarray | jax.Array):
        value = value.tolist()
    if isinstance(value, Mapping):
        value = list(value.items())
    return tuple(map(_label, value)) if type(value) in (list, tuple) else value


class _Experiment(NamedTuple):
    design: Design
    key: PRNGKeyArray
    trials: Any


def _usual_chunk(run: Run) -> int:
    size = eqx.filter_eval_shape(lambda prior: resolve(prior).mean, run.model.prior).shape[0]
    each = 8 * run.timeline.length * size**2
    least = np.clip(_MOST_BYTES // each, 1, _LEAST_TRIALS)
    return int(np.clip(_CHUNK_BYTES // each, least, _CHUNK_TRIALS))


def _chunk(experiment: _Experiment, first: Int[Array, ""], size: int) -> tuple[Scores, Outcome]:
    indices = first + jnp.arange(size, dtype=jnp.int32)
    design, key, trials = experiment
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.minimum(indices, trials - 1))
    scores, outcomes = jax.vmap(lambda key: run_trial(design, key))(keys)
    return scores.tallied(outcomes.status.ok & (indices < trials)), outcomes


@compiled
def _round(
    experiment: _Experiment, index: Array, count: int, size: int, mesh: Mesh | None
) -> tuple[Scores, Outcome]:
    """`count` chunks on each device, with their scores merged."""
    devices = device_count(mesh)

    def work(device: Array, shared: tuple[_Experiment, Array]) -> tuple[Scores, Outcome]:
        experiment, index = shared
        first = (index * devices + device) * count
        if count == 1:
            return _chunk(experiment, first * size, size)
        chunk, constants, shapes = closure_convert(
            lambda i: _chunk(experiment, i * size, size), first
        )

        def add(scores: Scores, i: Array) -> tuple[Scores, Outcome]:
            own, outcomes = chunk(constants, first + i)
            return merged(scores, own), outcomes

        return accumulate(add, tree_full(shapes[0], 0), count, traced=True)

    chunks, outcomes = on_each_device(work, (experiment, index), mesh)
    return functools.reduce(merged, (take(chunks, i) for i in range(devices))), outcomes


@eqx.filter_jit
def _study(
    scores: Scores, outcomes: Outcome, trials: int, named: bool, labels: StateLabels
) -> Study:
    outcomes = jax.tree.map(lambda x: x.reshape(-1)[:trials], outcomes)
    first = take(outcomes.status, jnp.argmax(~outcomes.status.ok))
    return Study(first, scores, outcomes, named, labels)

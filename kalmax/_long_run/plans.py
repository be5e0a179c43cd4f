"""From a filter's pass over the logs to the plan of their windows."""

from collections.abc import Mapping

import jax
import numpy as np

from .._distributions.information import may_be_flat
from .._engine.compiled import compiled
from .._engine.method import AbstractMethod
from .._failures.status import Status
from .._inference.sequences import Sequences
from .._jax.trees import Tree, replaced, take
from .._model.model import Model
from .choice import Stream
from .cuts import cuts_of, stacked
from .linearized import LinearRows, Path, linearized
from .survey import Survey, by_log
from .window_means import WindowPlan

# After a flat prior, the windows start from this many times the filter's first finite covariance.
_VAGUE = 100


def window_plan(
    model: Model,
    method: AbstractMethod | None,
    data: Sequences,
    found: Survey,
    streams: Mapping[str, Stream],
    window: float,
) -> WindowPlan:
    """About the path of the filter in `found`. It has an axis of logs if `data` does."""
    heard = np.any([stream.heard for stream in streams.values()], axis=0)
    logs = np.arange(len(heard))
    rows = np.arange(heard.shape[1])
    means = found.mean
    ends = heard
    start_cov = None
    if may_be_flat(model.prior):
        first = _first_determined(found)[:, None]
        means = means[logs[:, None], np.maximum(rows, first)]
        heard = heard & (rows > first)
        ends = heard | (rows <= first)
        start_cov = _VAGUE * found.cov[logs, first[:, 0]]
        before = means[:, :1]
    else:
        before = np.broadcast_to(np.asarray(model.prior.mean, means.dtype), means[:, :1].shape)

    kept = [np.flatnonzero(own) for own in heard]
    padded = stacked(kept, 0)
    path = Path(np.concatenate([before, means], axis=1), ends, padded)  # pyright: ignore

    def as_data(tree: Tree) -> Tree:
        return jax.device_put(take(tree, 0) if data.count is None else tree)

    linear, _ = by_log(data, *_linearized(model, method, replaced(data, windows=as_data(path))))
    covs = np.nan_to_num(found.cov[logs[:, None], padded], posinf=0, neginf=0)
    cuts = cuts_of(list(streams.values()), window, kept, linear, covs)
    return as_data(WindowPlan(path, cuts, start_cov))  # pyright: ignore


def _first_determined(found: Survey) -> np.ndarray:
    """The row of each log by which the readings have fixed every state."""
    finite = np.asarray(np.isfinite(found.cov).all(axis=(2, 3)))
    if not finite[:, :-1].any(axis=1).all():
        raise ValueError(
            'The readings never determine the whole state, which loss="long_run" needs after a flat '
            "prior. Give the model a Gaussian prior."
        )
    return np.argmax(finite, axis=1)


@compiled
def _linearized(
    model: Model, method: AbstractMethod | None, data: Sequences
) -> tuple[LinearRows, Status]:
    def of_log(log: Sequences) -> tuple[LinearRows, Status]:
        run, status = log.run(model, method).prepare()
        return linearized(run, log.windows, status)

    return data.map(of_log)

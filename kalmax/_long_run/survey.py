"""One pass of a model's own filter over its logs, fetched to the host with an axis of logs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._engine.compiled import compiled
from .._engine.forward import run_filter
from .._engine.method import AbstractMethod
from .._engine.results import reports_of
from .._engine.row import InnovationReport
from .._failures.status import Status
from .._inference.sequences import Sequences
from .._jax.host import on_host
from .._jax.trees import Tree, take
from .._model.model import Model


class Survey(NamedTuple):
    # Each element in its own deviations; NaN where it is missing, rejected or not yet predictable.
    innovations: dict[str, Float[np.ndarray, "logs T m"]]
    rejected: dict[str, Bool[np.ndarray, "logs T m"]]
    mean: Float[np.ndarray, "logs T size"]
    cov: Float[np.ndarray, "logs T n n"]


def survey(model: Model, method: AbstractMethod | None, data: Sequences) -> tuple[Survey, Status]:
    return by_log(data, *_survey(model, method, data))


def by_log(data: Sequences, found: Tree, status: Status) -> tuple[Tree, Status]:
    """What `data.map` gave, on the host and with an axis of logs; and its first failure."""
    found, status = on_host((found, status))
    if data.count is None:
        return take(found, None), status
    return found, take(status, np.argmax(status.code != 0))


@compiled
def _survey(model: Model, method: AbstractMethod | None, data: Sequences) -> tuple[Survey, Status]:
    def of_log(log: Sequences) -> tuple[Survey, Status]:
        result = run_filter(log.run(model, method))
        reports = reports_of(result)
        innovations = {name: jax.vmap(_standardised)(each) for name, each in reports.items()}
        rejected = {name: ~r.used & ~jnp.isnan(r.innovation) for name, r in reports.items()}
        return Survey(innovations, rejected, result.mean, result.cov), result.status  # pyright: ignore

    return data.map(of_log)


def _standardised(report: InnovationReport) -> Float[Array, " m"]:
    variances = report.cov.limit_variances()
    known = report.used & jnp.isfinite(variances) & (variances > 0)
    return jnp.where(known, report.innovation / jnp.sqrt(variances), jnp.nan)

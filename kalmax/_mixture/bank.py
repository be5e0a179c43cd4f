"""A bank of Gaussian filters run side by side, which mixture filters and IMM both are."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._checks.arrays import check_type
from .._distributions.belief import AbstractBelief, lazy_cov
from .._distributions.density import GaussianDensity
from .._distributions.gaussian import gaussian
from .._distributions.information import may_be_flat
from .._distributions.mixture import Mixture, mixture
from .._distributions.weighted import differences_in, normalise
from .._engine.method import AbstractAlgorithm
from .._engine.row import InnovationReport, RowModel, UpdateResult
from .._failures.status import Code
from .._jax.trees import replaced
from .._kalman.algorithm import KalmanAlgorithm
from .._kalman.filters import EKF
from .._kalman.method import AbstractGaussianMethod
from .._linalg import LazyCovariance
from .._model.gates import AbstractGate
from .._model.laws.belief import mixture_of, with_branch
from .._model.model import Model, as_given, sensors_of
from .._spaces.spaces import AbstractSpace, as_space


def as_component(component: Any) -> AbstractGaussianMethod:
    """The method that each Gaussian of a bank runs. On a linear model, `EKF` is `KF`."""
    component = EKF() if component is None else component
    check_type(component, AbstractGaussianMethod, "component", "a Gaussian method such as EKF()")
    return component


@dataclasses.dataclass
class AbstractBankAlgorithm(AbstractAlgorithm):
    """An algorithm whose belief is a `Mixture`, with a Kalman filter on each component."""

    method: Any
    kalman: KalmanAlgorithm

    @property
    def factored(self) -> bool:
        return self.kalman.factored

    @property
    def random(self) -> bool:
        return self.kalman.random

    def check(self, model: Model, belief: AbstractBelief) -> None:
        if may_be_flat(belief):
            raise ValueError(
                f"An Information prior may be flat, which leaves {type(self.method).__name__} no "
                "likelihood to weigh its Gaussians by. Use a wide Gaussian prior."
            )

    def start_each(self, model: Model, whole: Any, key: PRNGKeyArray | None) -> tuple[Any, Code]:
        """The mixture with its components in the filter's own form, and a code for each."""
        components, codes = jax.vmap(lambda g: self.kalman.start(model, g, key))(whole.components)
        return replaced(whole, components=components), codes


def for_each_pair(work: Callable[[Any, Any], Any], components: Any, branches: Any) -> Any:
    """`work(component, branch)` for every pair, along one axis on which the branches run fastest."""
    grid = jax.vmap(jax.vmap(work, (None, 0)), (0, None))(components, branches)
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), grid)


def live_failure(codes: Code, log_weights: Float[Array, " count"]) -> Code:
    """A failure among the components that have any weight, or 0."""
    return jnp.max(jnp.where(log_weights == -jnp.inf, 0, jnp.asarray(codes, jnp.int32)))


class _DecidedGate(AbstractGate):
    """A gate whose decision is already made, so that every component takes the same elements."""

    used: Bool[Array, " m"]

    def _passes(self, innovation: Array, variances: Array, nis: Array, present: Array) -> Array:
        return self.used


class Bank(NamedTuple):
    """Every component of a belief, paired with every choice of the sensors' noise components."""

    kalman: KalmanAlgorithm
    row: RowModel
    belief: Mixture
    choices: dict[str, np.ndarray]  # for each sensor that branches, its component in each choice

    @staticmethod
    def branching(kalman: KalmanAlgorithm, row: RowModel, belief: Mixture) -> "Bank":
        laws = {name: mixture_of(sensor.noise) for name, sensor in sensors_of(row.model).items()}
        counts = {name: len(law.means) for name, law in laws.items() if law is not None}
        grid = zip(counts, np.indices(list(counts.values())), strict=True)
        return Bank(kalman, row, belief, {name: choice.ravel() for name, choice in grid})

    def update(self) -> UpdateResult:
        """Condition each pair and weigh it by its likelihood, to give a component for each."""
        before, sensors = self._log_weights(), sensors_of(self.row.model)
        each, reports = self._gated(before)._each(self.kalman.update), {}
        for name, report in each.reports.items():
            reports[name] = _pooled_report(before, report, as_space(sensors[name].space))
        prior = self._log_weights({name: report.used.any() for name, report in reports.items()})
        after, log_sum = normalise(prior + jnp.where(prior == -jnp.inf, 0, each.log_likelihood))
        posterior = mixture(after, each.belief, self.belief.space)
        code = live_failure(each.code, prior)
        return UpdateResult(posterior, reports, log_sum - normalise(prior)[1], code)

    def expect(self) -> tuple[dict[str, tuple[Array, Array]], Code]:
        """The mean and covariance of each sensor's reading."""
        logs, moments = self._log_weights(), {}
        each, codes = self._each(self.kalman.expect)
        for name, sensor in sensors_of(self.row.model).items():
            whole = mixture(logs, gaussian(*each[name]), as_space(sensor.space))
            moments[name] = whole.mean, lazy_cov(whole).matrix()
        return moments, live_failure(codes, logs)

    def _gated(self, log_weights: Float[Array, " pairs"]) -> "Bank":
        """The bank with each gate decided: it passes what any pair with weight would pass."""
        gated = {n: s for n, s in sensors_of(self.row.model).items() if s.gate and n in self.row.ys}
        trials = self._each(self.kalman.update).reports if gated else {}
        for name, sensor in gated.items():
            used = jnp.any(trials[name].used & (log_weights != -jnp.inf)[:, None], axis=0)
            gated[name] = replaced(sensor, gate=_DecidedGate(used))
        return self._replace(row=_with_sensors(self.row, gated))

    def _each(self, work: Callable[[Any, RowModel], Any]) -> Any:
        if not self.choices:
            return jax.vmap(lambda one: work(one, self.row))(self.belief.components)

        def chosen(component: Any, choice: dict[str, Any]) -> Any:
            sensors = {n: with_branch(sensors_of(self.row.model)[n], i) for n, i in choice.items()}
            return work(component, _with_sensors(self.row, sensors))

        return for_each_pair(chosen, self.belief.components, self.choices)

    def _log_weights(self, used: dict[str, Array] | None = None) -> Float[Array, " pairs"]:
        """Each pair's weight ahead of the readings. A sensor that is not `used` does not branch."""
        logs = self.belief.log_weights[:, None]
        for name, indices in self.choices.items():
            law: Any = mixture_of(sensors_of(self.row.model)[name].noise)
            own = law.log_weights[indices]
            if used is not None:
                first = jnp.where(indices == 0, 0, jnp.full_like(own, -jnp.inf))
                own = jnp.where(used.get(name, False), own, first)
            logs = logs + own[None, :]
        return logs.reshape(-1)


def _with_sensors(row: RowModel, changed: dict[str, Any]) -> RowModel:
    return row.with_model(sensor=as_given(row.model, sensors_of(row.model) | changed))


def _pooled_report(logs: Array, each: InnovationReport, space: AbstractSpace) -> InnovationReport:
    """The reading against the mean and covariance of the whole bank's prediction."""
    covs = jax.vmap(LazyCovariance.matrix)(each.cov)
    present, unknown = ~jnp.isnan(each.innovation[0]), jnp.isnan(covs[0])
    means, covs = jnp.where(present[None], each.innovation, 0), jnp.where(unknown[None], 0, covs)
    whole = mixture(logs, gaussian(means, covs), differences_in(space))
    S = lazy_cov(whole).matrix()
    nis = GaussianDensity.of(LazyCovariance.of(S).masked(present)).distance(whole.mean)
    innovation, S = jnp.where(present, whole.mean, jnp.nan), jnp.where(unknown, jnp.nan, S)
    return InnovationReport(innovation, LazyCovariance.of(S), nis, each.used[0])

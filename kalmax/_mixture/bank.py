"""A bank of Gaussian filters run side by side, which Gaussian sums and the IMM both are.

    expand   the belief into hypotheses: each component, with each choice of the noises' components
    update   each hypothesis by a Kalman filter
    weigh    each by its likelihood
    reduce   them to the belief that goes on

A method supplies the first and the last.
"""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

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
from .._jax.trees import Tree, replaced, take
from .._kalman.algorithm import KalmanAlgorithm
from .._kalman.filters import EKF
from .._kalman.method import AbstractGaussianMethod
from .._linalg import LazyCovariance
from .._model.gates import AbstractGate
from .._model.laws.base import AbstractLaw
from .._model.laws.belief import mixture_of
from .._model.model import Model, as_given, sensors_of
from .._model.part import AbstractPart
from .._spaces.spaces import AbstractSpace, as_space

Result = TypeVar("Result")


def as_component(component: AbstractGaussianMethod | None) -> AbstractGaussianMethod:
    """The method that each Gaussian of a bank runs. On a linear model, `EKF` is `KF`."""
    component = EKF() if component is None else component
    check_type(component, AbstractGaussianMethod, "component", "a Gaussian method such as EKF()")
    return component


class AbstractBankAlgorithm(AbstractAlgorithm):
    """An algorithm whose belief is a `Mixture`, with a Kalman filter on each component."""

    def __init__(self, name: str, kalman: KalmanAlgorithm) -> None:
        self.name = name
        self.kalman = kalman

    @abc.abstractmethod
    def expand(self, belief: Mixture, row: RowModel) -> "Bank":
        """The hypotheses that this row's readings are to judge."""

    @abc.abstractmethod
    def reduce(self, result: UpdateResult, predicted: Mixture) -> UpdateResult:
        """From an update that has a component for each hypothesis, to the method's own."""

    def update(self, belief: Mixture, row: RowModel) -> UpdateResult:
        bank = self.expand(belief, row)
        each = bank.gated(self.kalman).map(self.kalman.update)

        # A sensor of which nothing was used says nothing of its noise, so it does not branch.
        before = bank.log_weights({name: own.used.any() for name, own in each.reports.items()})
        after, log_likelihood = weigh(before, each.log_likelihood)

        sensors = sensors_of(row.model)
        logs = bank.log_weights()
        reports = {
            name: _pooled_report(logs, own, as_space(sensors[name].space))
            for name, own in each.reports.items()
        }
        posterior = mixture(after, each.belief, belief.space)
        code = live_failure(each.code, before)
        return self.reduce(UpdateResult(posterior, reports, log_likelihood, code), belief)

    def expected_readings(self, bank: "Bank") -> tuple[dict[str, tuple[Array, Array]], Code]:
        """The mean and covariance of each sensor's reading, over these hypotheses."""
        logs = bank.log_weights()
        each, codes = bank.map(self.kalman.expect)
        moments = {}
        for name, sensor in sensors_of(bank.row.model).items():
            whole = mixture(logs, gaussian(*each[name]), as_space(sensor.space))
            moments[name] = whole.mean, lazy_cov(whole).matrix()
        return moments, live_failure(codes, logs)

    @property
    def factored(self) -> bool:
        return self.kalman.factored

    @property
    def random(self) -> bool:
        return self.kalman.random

    def check(self, model: Model, belief: AbstractBelief) -> None:
        if may_be_flat(belief):
            raise ValueError(
                f"An Information prior may be flat, which leaves {self.name} no likelihood to weigh "
                "its Gaussians by. Use a wide Gaussian prior."
            )

    def start_each(
        self, model: Model, whole: Mixture, key: PRNGKeyArray | None
    ) -> tuple[Mixture, Code]:
        """The mixture with its components in the filter's own form, and a code for each."""
        components, codes = jax.vmap(lambda g: self.kalman.start(model, g, key))(whole.components)
        return replaced(whole, components=components), codes


def weigh(
    log_weights: Float[Array, " count"], log_likelihoods: Float[Array, " count"]
) -> tuple[Float[Array, " count"], Float[Array, ""]]:
    """Bayes' rule: each hypothesis's new log weight, and the log-likelihood of them all."""
    # One without weight may have failed, and then its likelihood is NaN.
    after, log_sum = normalise(log_weights + jnp.where(log_weights == -jnp.inf, 0, log_likelihoods))
    return after, log_sum - normalise(log_weights)[1]


def live_failure(codes: Code, log_weights: Float[Array, " count"]) -> Code:
    """A failure among the components that have any weight, or 0."""
    return jnp.max(jnp.where(log_weights == -jnp.inf, 0, jnp.asarray(codes, jnp.int32)))


class _DecidedGate(AbstractGate):
    """A gate whose decision is already made, so that every component takes the same elements."""

    used: Bool[Array, " m"]

    def _passes(self, innovation: Array, variances: Array, nis: Array, present: Array) -> Array:
        return self.used


class Bank(NamedTuple):
    """Hypotheses: every component of a belief, with every choice of some noises' components."""

    belief: Mixture
    row: RowModel
    branching: str | None = None  # the model's "dynamics" or "sensor", if its mixture noises branch

    def map(self, work: Callable[[AbstractBelief, RowModel], Result]) -> Result:
        """`work` for every hypothesis, along one axis on which the choices run fastest."""
        if not self._noises():
            return jax.vmap(lambda one: work(one, self.row))(self.belief.components)

        def chosen(one: AbstractBelief, choice: Sequence[Int[ArrayLike, ""]]) -> Result:
            assert self.branching is not None
            part = _with_branches(getattr(self.row.model, self.branching), choice)
            return work(one, self.row.with_model(**{self.branching: part}))

        each_pair = jax.vmap(jax.vmap(chosen, (None, 0)), (0, None))
        grid = each_pair(self.belief.components, self._choices())
        return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), grid)

    def log_weights(self, heard: dict[str, Array] | None = None) -> Float[Array, " count"]:
        """Of the hypotheses. The noise of a sensor that is not `heard` takes only its first choice."""
        logs = self.belief.log_weights[:, None]
        for (name, noise), indices in zip(self._noises(), self._choices(), strict=True):
            own = noise.log_weights[indices]
            if heard is not None:
                first = jnp.where(indices == 0, 0, jnp.full_like(own, -jnp.inf))
                own = jnp.where(heard[name], own, first)
            logs = logs + own[None, :]
        return logs.reshape(-1)

    def gated(self, kalman: KalmanAlgorithm) -> "Bank":
        """With each gate decided: it passes what any hypothesis with weight would pass."""
        sensors = sensors_of(self.row.model)
        gated = [name for name, sensor in sensors.items() if sensor.gate is not None]
        if not gated:
            return self
        trials = self.map(kalman.update).reports
        live = self.log_weights() != -jnp.inf
        for name in gated:
            used = jnp.any(trials[name].used & live[:, None], axis=0)
            sensors[name] = replaced(sensors[name], gate=_DecidedGate(used))
        return self._replace(row=self.row.with_model(sensor=as_given(self.row.model, sensors)))

    def _noises(self) -> list[tuple[str, Mixture]]:
        """Each noise that branches, with the name of its part."""
        model = self.row.model
        parts = {None: {}, "dynamics": {"dynamics": model.dynamics}, "sensor": sensors_of(model)}
        named = parts[self.branching].items()
        return [(name, noise) for name, part in named for noise in _mixture_noises(part)]

    def _choices(self) -> list[np.ndarray]:
        """For each of those, its component in each choice."""
        counts = [len(noise.means) for _, noise in self._noises()]
        return [choice.ravel() for choice in np.indices(counts)]


def _mixture_noises(part: AbstractPart) -> list[Mixture]:
    """Those of a prepared part, and of any parts that it wraps."""
    noises = map(_mixture_in, jax.tree.leaves(part, is_leaf=_is_law))
    return [noise for noise in noises if noise is not None]


def _with_branches(parts: Tree, choice: Sequence[Int[ArrayLike, ""]]) -> Tree:
    """Prepared parts, with one component in place of each of their mixture noises."""
    indices = iter(choice)

    def chosen(node: Tree) -> Tree:
        noise = _mixture_in(node)
        if noise is None:
            return node
        return replaced(node, belief=take(noise.components, next(indices)))

    return jax.tree.map(chosen, parts, is_leaf=_is_law)


def _is_law(node: object) -> bool:
    return isinstance(node, AbstractLaw)


def _mixture_in(node: object) -> Mixture | None:
    return mixture_of(node) if _is_law(node) else None


def _pooled_report(logs: Array, each: InnovationReport, space: AbstractSpace) -> InnovationReport:
    """The reading against the mean and covariance of the whole bank's prediction."""
    covs = jax.vmap(LazyCovariance.matrix)(each.cov)
    present = ~jnp.isnan(each.innovation[0])
    unknown = jnp.isnan(covs[0])
    means = jnp.where(present[None], each.innovation, 0)
    covs = jnp.where(unknown[None], 0, covs)
    whole = mixture(logs, gaussian(means, covs), differences_in(space))
    S = lazy_cov(whole).matrix()
    nis = GaussianDensity.of(LazyCovariance.of(S).masked(present)).distance(whole.mean)
    innovation = jnp.where(present, whole.mean, jnp.nan)
    S = jnp.where(unknown, jnp.nan, S)
    return InnovationReport(innovation, LazyCovariance.of(S), nis, each.used[0])

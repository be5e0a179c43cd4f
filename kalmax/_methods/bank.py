"""A bank of Gaussian filters run side by side, which mixture filters and IMM both are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._linalg import Spread
from .._model.arrays import check_type
from .._model.beliefs import AbstractBelief, gaussian
from .._model.channel import AbstractPart
from .._model.gates import AbstractGate
from .._model.information import may_be_flat
from .._model.mixture import Mixture, mixture
from .._model.model import Model
from .._model.noise import Noise
from .._model.spaces import AbstractSpace, as_space
from .._model.status import Code
from .._model.summaries import Bell
from .._model.trees import replaced, take
from .._model.weighted import differences_in, normalise
from .base import Outcome, Report, Row
from .gaussian import AbstractGaussianMethod
from .presets import EKF


def as_component(component: Any) -> AbstractGaussianMethod:
    """The method that each Gaussian of a bank runs. On a linear model, `EKF` is `KF`."""
    component = EKF() if component is None else component
    check_type(component, AbstractGaussianMethod, "component", "a Gaussian method such as EKF()")
    return component


def check_proper(belief: AbstractBelief, owner: str) -> None:
    if may_be_flat(belief):
        raise ValueError(
            f"An Information prior may be flat, which leaves {owner} no likelihood to weigh its "
            "Gaussians by. Use a wide Gaussian prior."
        )


def law_of(part: AbstractPart) -> AbstractBelief | None:
    """The distribution that a part has as its noise, if it has more than a covariance."""
    law = part.noise.law if isinstance(part.noise, Noise) else part.noise
    return law if isinstance(law, AbstractBelief) else None


def laws_within(part: AbstractPart) -> list[AbstractBelief]:
    """Every distribution that serves as a noise in a part, or in the parts that it wraps."""
    nodes = jax.tree.leaves(part, is_leaf=lambda node: isinstance(node, AbstractBelief))
    return [node for node in nodes if isinstance(node, AbstractBelief)]


def mixture_of(part: AbstractPart) -> Mixture | None:
    law = law_of(part)
    return law if isinstance(law, Mixture) else None


def with_branch(part: Any, index: Int[Array, ""]) -> Any:
    """A prepared part with one component of its mixture noise in place of the whole."""
    law: Any = mixture_of(part)
    return replaced(part, noise=replaced(part.noise, law=take(law.components, index)))


def flattened(tree: Any) -> Any:
    """The tree with the first two axes of every array joined."""
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), tree)


def worst(codes: Code, log_weights: Float[Array, " count"]) -> Code:
    """A failure among the components that have any weight, or 0."""
    return jnp.max(jnp.where(log_weights == -jnp.inf, 0, jnp.asarray(codes, jnp.int32)))


class _Verdict(AbstractGate):
    """A gate whose decision is already made, so that every component takes the same elements."""

    used: Bool[Array, " m"]

    def _passes(self, innovation: Array, variances: Array, nis: Array, present: Array) -> Array:
        return self.used


class Bank(NamedTuple):
    """Every component of a belief, paired with every choice of the sensors' noise components."""

    method: AbstractGaussianMethod
    model: Model
    belief: Mixture
    choices: dict[str, np.ndarray]  # for each sensor that branches, its component in each choice

    @staticmethod
    def branching(method: AbstractGaussianMethod, model: Model, belief: Mixture) -> "Bank":
        laws = {n: law for n, s in model._sensors.items() if (law := mixture_of(s)) is not None}
        grid = np.indices([len(law.means) for law in laws.values()])
        return Bank(method, model, belief, {n: g.ravel() for n, g in zip(laws, grid, strict=True)})

    def update(self, ys: dict[str, Array], row: Row) -> Outcome:
        """Condition each pair and weigh it by its likelihood, to give a component for each."""
        before, bank = self._log_weights(), self

        def conditioned(model: Model, component: Any) -> Outcome:
            return self.method._update(model, component, ys, row)

        def explained(report: Report) -> Array:
            return jnp.any(report.used & (before != -jnp.inf)[:, None], axis=0)

        sensors = self.model._sensors
        if gated := [name for name in ys if sensors[name].gate is not None]:
            trials = self._each(conditioned).reports
            gates = {n: replaced(sensors[n], gate=_Verdict(explained(trials[n]))) for n in gated}
            bank = self._replace(model=_with_sensors(self.model, gates))
        each = bank._each(conditioned)
        reports = {
            name: _pooled_report(before, report, as_space(sensors[name].space))
            for name, report in each.reports.items()
        }
        prior = self._log_weights({name: report.used.any() for name, report in reports.items()})
        after, log_sum = normalise(prior + jnp.where(prior == -jnp.inf, 0, each.log_likelihood))
        posterior = mixture(after, each.belief, self.belief.space)
        return Outcome(posterior, reports, log_sum - normalise(prior)[1], worst(each.code, prior))

    def expect(self, row: Row) -> tuple[dict[str, tuple[Array, Array]], Code]:
        """The mean and covariance of each sensor's reading."""
        logs, moments = self._log_weights(), {}
        each, codes = self._each(lambda model, one: self.method._expect(model, one, row))
        for name, sensor in self.model._sensors.items():
            whole = mixture(logs, gaussian(*each[name]), as_space(sensor.space))
            moments[name] = whole.mean, whole._spread().cov()
        return moments, worst(codes, logs)

    def _each(self, work: Callable[[Model, Any], Any]) -> Any:
        if not self.choices:
            return jax.vmap(lambda one: work(self.model, one))(self.belief.components)

        def chosen(choice: dict[str, Any], component: Any) -> Any:
            sensors = {n: with_branch(self.model._sensors[n], i) for n, i in choice.items()}
            return work(_with_sensors(self.model, sensors), component)

        pairs = jax.vmap(jax.vmap(chosen, (0, None)), (None, 0))
        return flattened(pairs(self.choices, self.belief.components))

    def _log_weights(self, heard: dict[str, Array] | None = None) -> Float[Array, " pairs"]:
        """Each pair's weight ahead of the readings. A sensor that was not heard does not branch."""
        logs = self.belief.log_weights[:, None]
        for name, indices in self.choices.items():
            law: Any = mixture_of(self.model._sensors[name])
            own = law.log_weights[indices]
            if heard is not None:
                first = jnp.where(indices == 0, 0, jnp.full_like(own, -jnp.inf))
                own = jnp.where(heard.get(name, False), own, first)
            logs = logs + own[None, :]
        return logs.reshape(-1)


def _with_sensors(model: Model, changed: dict[str, Any]) -> Model:
    return replaced(model, sensor=model._as_given(model._sensors | changed))


def _pooled_report(log_weights: Array, each: Report, space: AbstractSpace) -> Report:
    """The reading against the mean and covariance of the whole bank's prediction."""
    covs = jax.vmap(Spread.cov)(each.spread)
    present, unknown = ~jnp.isnan(each.innovation[0]), jnp.isnan(covs[0])
    parts = gaussian(
        jnp.where(present[None], each.innovation, 0), jnp.where(unknown[None], 0, covs)
    )
    whole = mixture(log_weights, parts, differences_in(space))
    S = whole._spread().cov()
    nis = Bell.of(Spread.of(S).masked(present)).distance(whole.mean)
    innovation = jnp.where(present, whole.mean, jnp.nan)
    return Report(innovation, Spread.of(jnp.where(unknown, jnp.nan, S)), nis, each.used[0])

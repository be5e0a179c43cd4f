"""The Gaussian sum filter of Alspach and Sorenson (1972)."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._checks.arrays import as_setting, check_count
from .._distributions.belief import AbstractBelief
from .._distributions.mixture import MAX_COMPONENTS, Mixture, as_mixture, mixture
from .._engine.method import AbstractMethod
from .._engine.row import RowModel, UpdateResult
from .._failures.status import Code, nan_if_failed
from .._jax.trees import tree_where
from .._kalman.method import AbstractGaussianMethod, kalman_of
from .._model.laws.belief import beliefs_within
from .._model.model import Model, by_sensor, sensors_of, state_space
from .._spaces.spaces import is_flat
from .adaptive_splitting import ROOM, Probe, dynamics_probe, sensor_probe, split_where_nonlinear
from .bank import AbstractBankAlgorithm, Bank, as_component, live_failure
from .runnalls import pruned, resized

_USUAL_COMPONENTS = 16
_USUAL_TOLERANCE = 0.1


class MixtureFilter(AbstractMethod):
    """A weighted bank of Gaussian filters, for a `Mixture` prior, process noise or sensor noise.

    Each component of a noise multiplies the belief's components. On a linear model the filter is
    exact while they fit in `max_components`. Past that it merges the cheapest pairs by Runnalls'
    measure, which keeps the mean and covariance. A gate rejects only what no component explains.

    Args:
        component: The Gaussian method that each component runs; by default `EKF()`.
        max_components: The places in the belief, which are all computed whether used or not. The
            default is 16, or the prior's count if that is more. One step may make up to a million
            components, but merging takes time as the square of their number.
        prune: After each step, drop the components lighter than this fraction of the heaviest.
        split: Split a component where the error of linearising across it exceeds this many
            deviations: of the noise for a sensor, and of the prediction for the dynamics. True
            stands for 0.1.

    Examples:
        >>> import kalmax as kx
        >>> either = kx.Mixture(weights=[0.5, 0.5], means=[-5, 5], covs=1)
        >>> model = kx.Model(either, kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
        >>> belief, _ = kx.update(model, either, 7.0, kx.MixtureFilter(max_components=2))
        >>> print(belief.weights.round(2), belief.means[:, 0].round(2))
        [0. 1.] [1. 6.]

    References:
        Alspach and Sorenson (1972). Nonlinear Bayesian estimation using Gaussian sum approximations. IEEE
        Transactions on Automatic Control.

        Runnalls (2007). Kullback-Leibler approach to Gaussian mixture reduction. IEEE Transactions on
        Aerospace and Electronic Systems.
    """

    component: AbstractGaussianMethod
    max_components: int | None = eqx.field(static=True)
    prune: float = eqx.field(static=True)
    split: float = eqx.field(static=True)

    def __init__(
        self,
        component: AbstractGaussianMethod | None = None,
        *,
        max_components: int | None = None,
        prune: float = 0.0,
        split: float | bool = False,
    ) -> None:
        self.component = as_component(component)
        if max_components is not None:
            max_components = check_count(max_components, "max_components", most=MAX_COMPONENTS)
        self.max_components = max_components
        self.prune = as_setting(prune)
        self.split = _USUAL_TOLERANCE if split is True else as_setting(split)
        if not 0 <= self.prune <= 1:
            raise ValueError(f"prune must be a fraction from 0 to 1; got {prune}.")
        if split is not False and self.split <= 0:
            raise ValueError(f"split must be True, False or a positive tolerance; got {split}.")

    def _algorithm(self) -> "_GaussianSum":
        return _GaussianSum(self)


class _GaussianSum(AbstractBankAlgorithm):
    def __init__(self, method: MixtureFilter) -> None:
        super().__init__("MixtureFilter", kalman_of(method.component))
        self.method = method

    def _size(self, belief: AbstractBelief) -> int:
        return self.method.max_components or max(_count(belief), _USUAL_COMPONENTS)

    def check(self, model: Model, belief: AbstractBelief) -> None:
        super().check(model, belief)
        self.kalman.check(model, belief)
        self._check_cross_cov(model)
        growth = max(_branches(model.dynamics), _branches(model.sensor))
        made = self._size(belief) * growth * (ROOM if self.method.split else 1)
        if made > MAX_COMPONENTS:
            raise ValueError(
                f"One step would turn {self._size(belief):,} components into {made:,}, past the "
                f"limit of {MAX_COMPONENTS:,}. Lower max_components, or use ParticleFilter."
            )

    def _check_cross_cov(self, model: Model) -> None:
        if model.cross_cov is None:
            return
        sensors = sensors_of(model)
        tied = [sensors[name] for name in by_sensor(model, model.cross_cov, "cross_cov", True)]
        if _branches([model.dynamics, *tied]) > 1:
            raise ValueError(
                "cross_cov is one covariance for two whole noises, and does not say how each "
                "component of a mixture is tied to the other. Make both Gaussian, or use a Gaussian "
                "method, which needs only their moments."
            )
        straight = all(sensor.linear and is_flat(sensor.space) for sensor in sensors.values())
        if self.method.split and not (straight and is_flat(model.space)):
            raise ValueError(
                "cross_cov holds for a whole prediction. Each piece that a nonlinear sensor splits "
                "off would have a sensor noise with its own mean and covariance, which no component "
                "carries. Leave out split=, add the shared noise to the state, or use ParticleFilter."
            )

    def start(
        self, model: Model, belief: AbstractBelief, key: PRNGKeyArray | None
    ) -> tuple[Mixture, Code]:
        whole, codes = self.start_each(model, as_mixture(belief, state_space(model)), key)
        size = self._size(belief)
        if len(whole.means) > size:
            whole = pruned(whole, self.method.prune)
        return resized(self.kalman.form, whole, size), live_failure(codes, whole.log_weights)

    def predict(self, belief: Mixture, row: RowModel) -> tuple[Mixture, Code]:
        fine = belief
        if self.method.split and not (row.model.dynamics.linear and is_flat(row.space)):
            fine = self._split(belief, dynamics_probe, row)
        bank = Bank(fine, row, "dynamics")
        moved, codes = bank.map(self.kalman.predict)
        logs = bank.log_weights()
        code = live_failure(codes, logs)
        return self._reduced(mixture(logs, moved, belief.space), len(belief.means), code), code

    def expand(self, belief: Mixture, row: RowModel) -> Bank:
        if self.method.split and not row.model.linear:
            belief = self._split(belief, sensor_probe, row)
        return Bank(belief, row, "sensor")

    def reduce(self, result: UpdateResult, predicted: Mixture) -> UpdateResult:
        posterior = self._reduced(result.belief, len(predicted.means), result.code)
        used = jnp.concatenate([report.used for report in result.reports.values()])
        return result._replace(belief=tree_where(used.any(), posterior, predicted))

    def expect(self, belief: Mixture, row: RowModel) -> tuple[dict[str, tuple[Array, Array]], Code]:
        return self.expected_readings(Bank(belief, row, "sensor"))

    def _split(self, belief: Mixture, probe: Probe, row: RowModel) -> Mixture:
        return split_where_nonlinear(self.kalman.form, belief, probe, row, self.method.split)

    def _reduced(self, belief: Mixture, size: int, code: Code) -> Mixture:
        belief = pruned(belief, self.method.prune)
        return nan_if_failed(resized(self.kalman.form, belief, size), code)


def _branches(parts: object) -> int:
    """The choices of a component of each mixture noise in some dynamics or sensors."""
    return math.prod(map(_count, beliefs_within(parts)))


def _count(belief: AbstractBelief) -> int:
    return belief.means.shape[-2] if isinstance(belief, Mixture) else 1

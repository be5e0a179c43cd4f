"""The Gaussian sum filter of Alspach and Sorenson (1972)."""

import math
from typing import Any

import equinox as eqx
import jax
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
from .._model.dynamics import is_one_function
from .._model.laws.belief import beliefs_within, mixture_of, with_branch
from .._model.model import Model, sensors_of, state_space
from .._spaces.spaces import is_flat
from .adaptive_splitting import ROOM, dynamics_probe, sensor_probe, split_where_nonlinear
from .bank import AbstractBankAlgorithm, Bank, as_component, for_each_pair, live_failure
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
        self.max_components, self.prune = max_components, as_setting(prune)
        self.split = _USUAL_TOLERANCE if split is True else as_setting(split)
        if not 0 <= self.prune <= 1:
            raise ValueError(f"prune must be a fraction from 0 to 1; got {prune}.")
        if split is not False and self.split <= 0:
            raise ValueError(f"split must be True, False or a positive tolerance; got {split}.")

    def _algorithm(self) -> "_GaussianSum":
        return _GaussianSum(self, kalman_of(self.component))


class _GaussianSum(AbstractBankAlgorithm):
    method: MixtureFilter

    def _size(self, belief: AbstractBelief) -> int:
        return self.method.max_components or max(_count(belief), _USUAL_COMPONENTS)

    def check(self, model: Model, belief: AbstractBelief) -> None:
        super().check(model, belief)
        self.kalman.check(model, belief)
        moves = _count(mixture_of(model.dynamics.noise))
        reads = math.prod(_count(mixture_of(sensor.noise)) for sensor in sensors_of(model).values())
        if model.cross_cov is not None and (moves * reads > 1 or self.method.split):
            raise ValueError(
                "MixtureFilter cannot share cross_cov out among the components of a mixture noise "
                "or of a split. Use Gaussian noises without split=, or a Gaussian method."
            )
        if not is_one_function(model.dynamics) and beliefs_within(model.dynamics):
            raise ValueError(
                "MixtureFilter cannot branch on a process noise inside a shaping filter's model. "
                "Write the extra states into the dynamics, or use ParticleFilter."
            )
        growth = max(moves, reads) * (ROOM if self.method.split else 1)
        if (made := self._size(belief) * growth) > MAX_COMPONENTS:
            raise ValueError(
                f"One step would turn {self._size(belief):,} components into {made:,}, past the "
                f"limit of {MAX_COMPONENTS:,}. Lower max_components, or use ParticleFilter."
            )

    def start(self, model: Model, belief: Any, key: PRNGKeyArray | None) -> tuple[Mixture, Code]:
        whole, codes = self.start_each(model, as_mixture(belief, state_space(model)), key)
        if len(whole.means) > (size := self._size(belief)):
            whole = pruned(whole, self.method.prune)
        return resized(self.kalman.form, whole, size), live_failure(codes, whole.log_weights)

    def predict(self, belief: Mixture, row: RowModel) -> tuple[Mixture, Code]:
        size, dynamics, split = len(belief.means), row.model.dynamics, self.method.split
        if split and not (dynamics.linear and is_flat(row.space)):
            belief = split_where_nonlinear(self.kalman.form, belief, dynamics_probe, row, split)

        def move(one: Any, branch: Array) -> tuple[Any, Code]:
            return self.kalman.predict(one, row.with_model(dynamics=with_branch(dynamics, branch)))

        logs = belief.log_weights
        if (law := mixture_of(dynamics.noise)) is None:
            moved, codes = jax.vmap(lambda one: self.kalman.predict(one, row))(belief.components)
        else:
            moved, codes = for_each_pair(move, belief.components, jnp.arange(len(law.means)))
            logs = for_each_pair(jnp.add, logs, law.log_weights)
        code = live_failure(codes, logs)
        return self._reduced(mixture(logs, moved, belief.space), size, code), code

    def update(self, belief: Mixture, row: RowModel) -> UpdateResult:
        fine, split = belief, self.method.split
        if split and not row.model.linear:
            fine = split_where_nonlinear(self.kalman.form, belief, sensor_probe, row, split)
        result = Bank.branching(self.kalman, row, fine).update()
        posterior = self._reduced(result.belief, len(belief.means), result.code)
        used = jnp.concatenate([report.used for report in result.reports.values()])
        return result._replace(belief=tree_where(used.any(), posterior, belief))

    def expect(self, belief: Mixture, row: RowModel) -> tuple[dict[str, Any], Code]:
        return Bank.branching(self.kalman, row, belief).expect()

    def _reduced(self, belief: Mixture, size: int, code: Code) -> Mixture:
        belief = pruned(belief, self.method.prune)
        return nan_if_failed(resized(self.kalman.form, belief, size), code)


def _count(belief: AbstractBelief | None) -> int:
    return belief.means.shape[-2] if isinstance(belief, Mixture) else 1

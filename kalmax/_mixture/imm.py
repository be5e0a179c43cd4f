"""The interacting multiple model filter of Blom and Bar-Shalom (1988)."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks.arrays import Numbers, check_count, check_type, noting
from .._distributions.belief import AbstractBelief, lazy_cov
from .._distributions.mixture import Mixture, component_covs, mixture
from .._distributions.weighted import are_weights, as_weights, centred, log_of, normalise
from .._engine.method import AbstractMethod
from .._engine.row import RowModel, UpdateResult
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_if_failed
from .._jax.trees import assembled, is_traced, replaced, take
from .._kalman.method import AbstractGaussianMethod, kalman_of
from .._linalg import LazyCovariance
from .._model.dynamics import AbstractDynamics
from .._model.model import Model, state_space
from .._model.values import Value, as_matrix, is_per_row, matrix_at
from .bank import AbstractBankAlgorithm, Bank, as_component

_MAX_MODES = 64
# How far from 1 a row of the transition matrix may sum: enough for values typed with two digits.
_ROW_SLACK = 0.02


class Modes(Mixture):
    """A mixture whose components are IMM's modes, in order, so that a run can resume from it."""

    def __pdoc__(self, **options: Any) -> Any:
        """It prints as the `Mixture` that users know it for."""
        return assembled(Mixture, **vars(self)).__pdoc__(**options)


class IMM(AbstractMethod):
    """The interacting multiple model filter, for dynamics that switch as a Markov chain.

    The result's `mode_probabilities` has each mode's probability at each row, and its `beliefs` are
    mixtures with one component for each mode. Every mode starts from the prior's mean and
    covariance, unless the prior is a belief that an IMM returned.

    Args:
        component: The Gaussian method that each mode runs; by default `EKF()`.
        dynamics: One for each of up to 64 modes, all on the model's state. They stand in for the
            model's own dynamics.
        transition: `transition[i, j]` is the probability of moving from mode `i` to mode `j` in one
            row. It may be a function of the step, a `PerRow` or a `learn.positive` marker. Each row
            is divided by its sum.
        probabilities: Of each mode at the prior's time; by default equal.

    Examples:
        >>> import kalmax as kx
        >>> calm, wild = kx.LinearDynamics(1, 0.01), kx.LinearDynamics(1, 100)
        >>> model = kx.Model(kx.Gaussian(0, 1), calm, kx.LinearSensor(1, 1))
        >>> imm = kx.IMM(dynamics=[calm, wild], transition=[[0.9, 0.1], [0.1, 0.9]])
        >>> print(kx.filter(model, [0.0, 20.0], imm).mode_probabilities[-1].round(2))
        [0. 1.]

    References:
        Blom and Bar-Shalom (1988). The interacting multiple model algorithm for systems with Markovian
        switching coefficients. IEEE Transactions on Automatic Control.
    """

    component: AbstractGaussianMethod
    dynamics: tuple[AbstractDynamics, ...]
    transition: Any
    probabilities: Any

    def __init__(
        self,
        component: AbstractGaussianMethod | None = None,
        *,
        dynamics: Sequence[AbstractDynamics],
        transition: Value,
        probabilities: Numbers | None = None,
    ) -> None:
        check_type(dynamics, list | tuple, "dynamics", "a list with the dynamics of each mode")
        count = check_count(len(dynamics), "The number of modes", most=_MAX_MODES)
        for each in dynamics:
            check_type(each, AbstractDynamics, "Each of dynamics", "dynamics or an SDE")
        self.component = as_component(component)
        self.dynamics = tuple(dynamics)
        self.transition = as_matrix(transition, "transition")
        _check_transition(self.transition, count)
        probabilities = np.ones(count) / count if probabilities is None else probabilities
        self.probabilities = as_weights(probabilities, "probabilities", count, None)

    def _tidied(self) -> Self:
        def shares(rows: Array) -> Array:
            return rows / jnp.sum(rows, axis=-1, keepdims=True) if rows.ndim else rows / rows

        chain = self.transition
        chain = chain if callable(chain) else jax.tree.map(shares, chain)
        return replaced(self, transition=chain, probabilities=shares(self.probabilities))

    def _algorithm(self) -> "_IMMAlgorithm":
        return _IMMAlgorithm(self)


class _IMMAlgorithm(AbstractBankAlgorithm):
    def __init__(self, method: IMM) -> None:
        super().__init__("IMM", kalman_of(method.component))
        self.method = method

    def check(self, model: Model, belief: AbstractBelief) -> None:
        super().check(model, belief)
        for dynamics in self.method.dynamics:
            self.kalman.check(replaced(model, dynamics=dynamics), belief)
            if dynamics.continuous and not model.dynamics.continuous:
                raise ValueError(
                    "A mode of IMM runs in continuous time and so needs each row's interval, but the "
                    "model's own dynamics only count rows. Give the model one of the continuous modes."
                )
        count = len(self.method.dynamics)
        if isinstance(belief, Modes) and belief.log_weights.shape[-1] != count:
            given = belief.log_weights.shape[-1]
            raise ValueError(
                f"The belief comes from an IMM of {given} modes, but this one has {count}. Start "
                "from kalmax.Gaussian(belief.mean, belief.cov)."
            )

    def start(
        self, model: Model, belief: AbstractBelief, key: PRNGKeyArray | None
    ) -> tuple[Modes, Code]:
        if isinstance(belief, Modes):
            belief, codes = self.start_each(model, belief, key)
            return _modes(belief), jnp.max(codes)
        one, code = self.kalman.start(model, belief, key)
        probabilities = self.method.probabilities.astype(belief.mean.dtype)
        components = jax.vmap(lambda _: one)(probabilities)
        code = first_failure(code, fail_unless(are_weights(probabilities), Cause.WEIGHTS))
        return _modes(mixture(log_of(probabilities), components, state_space(model))), code

    def predict(self, belief: Modes, row: RowModel) -> tuple[Modes, Code]:
        """Mix the modes into a start for each, then move each by its own dynamics."""
        count = len(self.method.dynamics)
        dtype = belief.log_weights.dtype
        chain = matrix_at(self.method.transition, row.step, dtype, "transition", (count, count))
        arrivals = (belief.log_weights[:, None] + log_of(chain)).T
        # A mode that nothing leads to follows the whole belief, ready for when something does.
        unreached = jnp.max(arrivals, axis=1) == -jnp.inf
        sources = jnp.where(unreached[:, None], belief.log_weights[None, :], arrivals)
        mixing, logs = jax.vmap(normalise)(sources)
        mixed = jax.vmap(self._mixed, (None, 0))(belief, mixing)
        moves = []
        for mode, dynamics in enumerate(self.method.dynamics):
            with noting(f"This concerns mode {mode} of the IMM."):
                own = row.with_model(dynamics=dynamics)
                moves.append(self.kalman.predict(take(mixed, mode), own))
        beliefs, codes = zip(*moves, strict=True)
        moved = jax.tree.map(lambda *each: jnp.stack(each), *beliefs)
        code = first_failure(fail_unless(are_weights(chain), Cause.WEIGHTS), *codes)
        if callable(self.method.transition):
            code = first_failure(code, fail_unless(~_improper(chain).any(), Cause.TRANSITION))
        return _modes(mixture(jnp.where(unreached, -jnp.inf, logs), moved, belief.space)), code

    def _mixed(self, belief: Modes, log_weights: Float[Array, " modes"]) -> AbstractBelief:
        """One Gaussian with the moments of the modes so weighed. A factored form stays in factors."""
        form = self.kalman.form
        whole = mixture(log_weights, belief.components, belief.space)
        if not form.factored:
            return form.pack(whole.mean, lazy_cov(whole))
        mean, offsets = centred(whole.space, whole.means, whole.weights)
        factors = jax.vmap(LazyCovariance.columns)(component_covs(whole))
        blocks = jnp.concatenate([factors, offsets[:, :, None]], axis=2)
        shares = jnp.repeat(whole.weights, blocks.shape[2])
        return form.pack(mean, LazyCovariance.of_columns(jnp.hstack(list(blocks)), shares))

    def expand(self, belief: Mixture, row: RowModel) -> Bank:
        """One hypothesis for each mode, so a mixture noise counts by its moments."""
        return Bank(belief, row)

    def reduce(self, result: UpdateResult, predicted: Mixture) -> UpdateResult:
        """Every mode is kept, for the next prediction to mix."""
        posterior = nan_if_failed(_modes(result.belief), result.code)
        return result._replace(belief=posterior, extras={"mode_probabilities": posterior.weights})

    def expect(self, belief: Modes, row: RowModel) -> tuple[dict[str, tuple[Array, Array]], Code]:
        return self.expected_readings(self.expand(belief, row))


def _modes(belief: Mixture) -> Modes:
    return assembled(Modes, **vars(belief))


def _improper(rows: Any) -> Any:
    """Which rows are not probabilities. It serves NumPy and JAX."""
    return (rows < 0).any(axis=1) | (abs(rows.sum(axis=1) - 1) > _ROW_SLACK)


def _check_transition(transition: Any, count: int) -> None:
    chain: Float[Array, "..."] = transition.values if is_per_row(transition) else transition
    if not isinstance(chain, jax.Array):
        return
    shape = chain.shape[is_per_row(transition) :]
    if (shape or (1, 1)) != (count, count):
        raise ValueError(f"transition must be {count} by {count}, for {count} modes; got {shape}.")
    if is_traced(chain):
        return
    rows = np.asarray(chain).reshape(-1, count)
    bad = _improper(rows)
    if bad.any():
        raise ValueError(
            "Each row of transition must hold probabilities that sum to 1, with transition[i, j] "
            f"that of moving from mode i to mode j; got the row {rows[bad][0]}."
        )

"""The bootstrap particle filter of Gordon, Salmond and Smith (1993)."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._checks.arrays import as_setting, check_count, check_size
from .._distributions.belief import AbstractBelief
from .._distributions.gaussian import gaussian
from .._distributions.particles import Particles, centred_points, cov_weights, particles
from .._distributions.weighted import normalise, score
from .._engine.passes import AbstractSmoothingMethod, SmoothingOptions
from .._engine.results import Paths, SmoothResult
from .._engine.row import RowModel, UpdateResult
from .._engine.run import Run
from .._failures.causes import Cause
from .._failures.status import Code, fail_unless, first_failure, nan_if_failed
from .._linalg import LazyCovariance, symmetrise, total
from .._model.gates import SigmaGate
from .._model.laws.belief import belief_of
from .._model.model import Model, by_sensor, sensor_label, sensors_of, state_space
from .._model.values import as_function
from .._spaces.spaces import is_flat
from .backward_sampling import run_particle_paths, run_particle_smoother
from .base import AbstractParticleAlgorithm
from .densities import Likelihoods, noise_likelihoods, shared_likelihoods, user_likelihoods
from .innovations import Comparison, compare
from .propagation import RESAMPLING, SCHEMES, draw_points, key_for, propagate, resample
from .shared_noise import ProcessNoise, check_ties, process_noise_of, with_process_noise

_MAX_PARTICLES = 10_000_000
_USUAL_PATHS = 1000


class ParticleFilter(AbstractSmoothingMethod):
    """The bootstrap particle filter. It takes `key=` from the verb.

    The exponential of its `log_likelihood` is an unbiased estimate of the likelihood. Derivatives
    pass through the draws, and through resampling by its score (Scibior and Wood's stop-gradient
    estimator): they converge to the true ones as the particles grow, and are not the slopes of one
    key's output, which is full of jumps. The result's `effective_size` shows the weights' health.

    Args:
        particles: How many: up to ten million, and a billion numbers in all their states.
        resampling: `"systematic"`, `"stratified"` or `"multinomial"`.
        threshold: Resample ahead of a transition when the effective size is below this fraction of
            the particles: 1 always does, and 0 never.
        sampler: `sampler(key, x, step)` draws the next state, in place of the model's dynamics.
        sampler_log_density: `sampler_log_density(x_next, x, step)`, for smoothing.
        log_likelihood: `log_likelihood(y, x, step)` stands in for a sensor's noise; for named
            sensors, a dict of any of them. It is not called where nothing was read, and sees NaN in
            the missing elements of a partial reading. The sensor still gives innovations and gates.
        store: Keep every row's `Particles` in the result, and not only their mean and covariance.
        paths: The paths that `smooth` draws; by default as many as the particles, up to 1,000.
        allow_collapse: Carry on when a few particles hold all the weight and none of them explains
            the reading. By default that is a failure.

    Examples:
        >>> import jax
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), kx.LinearSensor(1, 1))
        >>> method = kx.ParticleFilter(1000)
        >>> belief, _ = kx.update(model, model.prior, 2.0, method, key=jax.random.key(0))
        >>> print(belief.points.shape, belief.mean.round())  # the exact mean is 1
        (1000, 1) [1.]

    References:
        Gordon, Salmond and Smith (1993). Novel approach to nonlinear/non-Gaussian Bayesian state
        estimation. IEE Proceedings F.

        Godsill, Doucet and West (2004). Monte Carlo smoothing for nonlinear time series. Journal of the
        American Statistical Association.

        Ścibior and Wood (2021). Differentiable particle filtering without modifying the forward pass.
        arXiv.
    """

    particles: int = eqx.field(static=True)
    resampling: str = eqx.field(static=True)
    threshold: float = eqx.field(static=True)
    sampler: Any
    sampler_log_density: Any
    log_likelihood: Any
    store: bool = eqx.field(static=True)
    paths: int = eqx.field(static=True)
    allow_collapse: bool = eqx.field(static=True)

    def __init__(
        self,
        particles: int,
        *,
        resampling: str = "systematic",
        threshold: float = 0.5,
        sampler: Callable[..., Any] | None = None,
        sampler_log_density: Callable[..., Any] | None = None,
        log_likelihood: Callable[..., Any] | Mapping[str, Callable[..., Any]] | None = None,
        store: bool = False,
        paths: int | None = None,
        allow_collapse: bool = False,
    ) -> None:
        self.particles = check_count(particles, "particles", most=_MAX_PARTICLES)
        self.resampling = resampling
        self.threshold = as_setting(threshold)
        if resampling not in SCHEMES:
            raise ValueError(f"resampling must be one of {list(SCHEMES)}; got {resampling!r}.")
        if not 0 <= self.threshold <= 1:
            raise ValueError(f"threshold must be a fraction from 0 to 1; got {threshold}.")
        self.sampler = _function(sampler, "sampler", "key, x, step")
        self.sampler_log_density = _function(
            sampler_log_density, "sampler_log_density", "x_next, x, step"
        )
        self.log_likelihood = _function(log_likelihood, "log_likelihood", "y, x, step")
        paths = min(self.particles, _USUAL_PATHS) if paths is None else paths
        self.paths = check_count(paths, "paths", most=_MAX_PARTICLES)
        self.store = bool(store)
        self.allow_collapse = bool(allow_collapse)

    def _algorithm(self) -> "_Bootstrap":
        return _Bootstrap(self)

    def _smooth(self, run: Run, options: SmoothingOptions) -> SmoothResult:
        if options != SmoothingOptions():
            raise ValueError(
                "ParticleFilter smooths by drawing whole paths, so it takes none of iterations, lag, "
                "damping and parallel."
            )
        return run_particle_smoother(run)

    def _sample_paths(self, run: Run, key: PRNGKeyArray, paths: int) -> Paths:
        return run_particle_paths(run, key, paths)


class _Bootstrap(AbstractParticleAlgorithm):
    def __init__(self, method: ParticleFilter) -> None:
        self.method = method

    def _own_likelihoods(self, model: Model) -> dict[str, Callable[..., Any]]:
        given = self.method.log_likelihood
        return {} if given is None else by_sensor(model, given, "log_likelihood", partial=True)

    def check(self, model: Model, belief: AbstractBelief) -> None:
        given = self._own_likelihoods(model)
        check_ties(model, given, self.method.sampler is not None)
        for name, sensor in sensors_of(model).items():
            label = sensor_label(model, name)
            if sensor.underweight is not None:
                raise ValueError(
                    f"The underweight of {label} shrinks a Kalman gain, and ParticleFilter has no "
                    "gain: it weighs by the exact density. Remove it, or use EnKF or a Gaussian method."
                )
            dense = getattr(sensor, "additive", True) and not isinstance(
                belief_of(sensor.noise), Particles
            )
            if name not in given and not dense:
                raise ValueError(
                    f"ParticleFilter weighs by the density of a reading, and that of {label} is not "
                    "known: its noise is not additive, or is made of points. Give log_likelihood=, or "
                    "use EnKF."
                )
            curved = not is_flat(sensor.space)
            if name in given and curved and isinstance(sensor.gate, SigmaGate):
                raise ValueError(
                    f"A log_likelihood cannot be told which elements of a curved reading the "
                    f"SigmaGate of {label} rejected. Use a ChiSquareGate."
                )

    def start(
        self, model: Model, belief: AbstractBelief, key: PRNGKeyArray | None
    ) -> tuple[Particles, Code]:
        count = self.method.particles
        space = state_space(model)
        if isinstance(belief, Particles) and len(belief.points) == count:
            cloud = particles(belief.points, belief.log_weights, space)
            return with_process_noise(cloud, process_noise_of(belief)), 0
        check_size(particles=count, states=belief.mean.size)
        points, scores, code = draw_points(key, belief, space, count)
        return particles(points, _scored(scores - math.log(count)), space), code

    def ancestors(self, belief: Particles, row: RowModel) -> tuple[Int[Array, " count"], Array]:
        """The parent of each of this row's particles, and the log weights that they inherit."""
        count = self.method.particles
        threshold = self.method.threshold
        logs = belief.log_weights

        def resampled() -> tuple[Array, Array]:
            key = key_for(row, RESAMPLING)
            indices = resample(key, belief.weights, count, self.method.resampling)
            return indices, _scored(score(logs[indices]) - math.log(count))

        def kept() -> tuple[Array, Array]:
            return jnp.arange(count, dtype=jnp.int32), logs

        if threshold in (0, 1):
            return resampled() if threshold else kept()
        return lax.cond(effective_size(belief) < threshold * count, resampled, kept)

    def moved(self, cloud: Particles, row: RowModel) -> tuple[Particles, Array, Code]:
        indices, logs = self.ancestors(cloud, row)
        origins = cloud.points[indices]
        points, scores, code = propagate(origins, row, self.method.sampler)
        logs = logs if scores is None else _scored(logs + scores)
        return particles(points, logs, cloud.space), origins, code

    def updated(self, cloud: Particles, row: RowModel, noise: ProcessNoise | None) -> UpdateResult:
        comparison = compare(cloud, row, noise)
        logs = cloud.log_weights
        unexplained = jnp.zeros((), bool)
        codes = [comparison.code]
        for own, far, fault in self._likelihoods(comparison, cloud, row):
            logs += own
            unexplained |= far
            codes.append(fault)
        logs, log_sum = normalise(logs)
        size = effective_size(particles(cloud.points, logs, cloud.space))
        collapsed = ~jnp.isfinite(log_sum)
        if not self.method.allow_collapse:
            collapsed |= unexplained & (size < max(2, self.method.particles / 100))
        code = first_failure(*codes, fail_unless(~collapsed, Cause.COLLAPSE))
        log_likelihood = jnp.where(comparison.used(comparison.readings).any(), log_sum, 0)
        posterior = particles(cloud.points, nan_if_failed(logs, code), cloud.space)
        extras = {"effective_size": size}
        return UpdateResult(posterior, comparison.reports, log_likelihood, code, extras)

    def _likelihoods(
        self, comparison: Comparison, cloud: Particles, row: RowModel
    ) -> Iterator[Likelihoods]:
        """The independent factors of the row's likelihood."""
        given = self._own_likelihoods(row.model)
        for name in comparison.independent():
            reading = comparison.readings[name]
            used = comparison.reports[name].used
            if name in given:
                yield user_likelihoods(given[name], reading, cloud.points, used, row.step)
            else:
                yield noise_likelihoods(reading, comparison.seen[name].values, used)
        if comparison.shared is not None:
            tied = comparison.shared.joint.readings
            predicted = jnp.hstack([comparison.seen[name].values for name in tied])
            yield shared_likelihoods(comparison.shared, predicted, comparison.used(tied))

    def record(self, belief: Particles) -> AbstractBelief:
        if self.method.store:
            return belief
        mean, offsets = centred_points(belief)
        cov = LazyCovariance.of_columns(offsets.T, cov_weights(belief))
        return gaussian(mean, symmetrise(cov.matrix()))


def effective_size(belief: Particles) -> Float[Array, ""]:
    return 1 / total(belief.weights**2)


def _scored(logs: Float[Array, " count"]) -> Float[Array, " count"]:
    """Normalised log weights that have gained scores, with the derivative normalised too."""
    scores = score(jnp.where(logs == -jnp.inf, 0, logs))
    return logs - total(lax.stop_gradient(jnp.exp(logs)) * scores)


def _function(given: Any, name: str, arguments: str) -> Any:
    if isinstance(given, Mapping) and name == "log_likelihood":
        return {k: as_function(f, f"{name}[{k!r}]", arguments) for k, f in given.items()}
    return None if given is None else as_function(given, name, arguments)

"""The bootstrap particle filter of Gordon, Salmond and Smith (1993)."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray
from scipy.special import chdtri

from .._base.arrays import as_setting, check_count, check_size
from .._base.causes import Cause
from .._base.spaces import is_flat, normalised
from .._base.status import Code, fail_unless, first_failure, nan_if_failed
from .._distributions.belief import AbstractBelief
from .._distributions.gaussian import gaussian
from .._distributions.particles import Particles, centred_points, cov_weights, particles
from .._distributions.weighted import normalise, score
from .._engine.method import AbstractMethod, SmoothingOptions
from .._engine.results import Paths, SmoothResult
from .._engine.row import RowModel, UpdateResult
from .._engine.run import Run
from .._jax.trees import run_if, tree_full
from .._linalg import LazyCovariance, all_finite, symmetrise, total
from .._model.gates import SigmaGate
from .._model.mixture_noise import law_of
from .._model.model import Model, by_sensor, sensor_label, sensors_of, state_space
from .._model.noisy_function import output_of
from .._model.sensors import Reading
from .._model.values import Step, as_function
from .backward_sampling import run_particle_paths, run_particle_smoother
from .base import AbstractParticleAlgorithm
from .densities import noise_density, one_number
from .innovations import assessed
from .propagation import MOVING, RESAMPLING, SEEING, draw_points, key_for, propagate
from .resampling import SCHEMES, resample

_MAX_PARTICLES = 10_000_000
_USUAL_PATHS = 1000
# A particle does not explain a reading that it makes rarer than this.
_UNEXPLAINED = 1e-6


class ParticleFilter(AbstractMethod):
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
        self.resampling, self.threshold = resampling, as_setting(threshold)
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
        self.store, self.allow_collapse = bool(store), bool(allow_collapse)

    def _algorithm(self) -> "_Bootstrap":
        return _Bootstrap(self)


@dataclasses.dataclass
class _Bootstrap(AbstractParticleAlgorithm):
    method: ParticleFilter

    def _likelihoods(self, model: Model) -> dict[str, Any]:
        if self.method.log_likelihood is None:
            return {}
        return by_sensor(model, self.method.log_likelihood, "log_likelihood", partial=True)

    def check(self, model: Model, belief: AbstractBelief) -> None:
        super().check(model, belief)
        given = self._likelihoods(model)
        for name, sensor in sensors_of(model).items():
            label = sensor_label(model, name)
            dense = getattr(sensor, "additive", True) and not isinstance(law_of(sensor), Particles)
            if name not in given and not dense:
                raise ValueError(
                    "ParticleFilter knows the density of additive Gaussian or Mixture noise "
                    f"only, which {label} does not have. Give log_likelihood=, or use EnKF."
                )
            curved = not is_flat(sensor.space)
            if name in given and curved and isinstance(sensor.gate, SigmaGate):
                raise ValueError(
                    f"A log_likelihood cannot be told which elements of a curved reading the "
                    f"SigmaGate of {label} rejected. Use a ChiSquareGate."
                )

    def start(self, model: Model, belief: Any, key: PRNGKeyArray | None) -> tuple[Particles, Code]:
        if isinstance(belief, Particles) and len(belief.points) == self.method.particles:
            return particles(belief.points, belief.log_weights, state_space(model)), 0
        check_size(particles=self.method.particles, states=belief.mean.size)
        points, scores, code = draw_points(key, belief, state_space(model), self.method.particles)
        return particles(
            points, _scored(scores - math.log(self.method.particles)), state_space(model)
        ), code

    def ancestors(self, belief: Particles, row: RowModel) -> tuple[Int[Array, " count"], Array]:
        """The parent of each of this row's particles, and the log weights that they inherit."""
        count, logs = self.method.particles, belief.log_weights

        def renewed() -> tuple[Array, Array]:
            indices = resample(
                key_for(row, RESAMPLING), belief.weights, count, self.method.resampling
            )
            return indices, _scored(score(logs[indices]) - math.log(count))

        def kept() -> tuple[Array, Array]:
            return jnp.arange(count, dtype=jnp.int32), logs

        if self.method.threshold in (0, 1):
            return renewed() if self.method.threshold else kept()
        return lax.cond(effective_size(belief) < self.method.threshold * count, renewed, kept)

    def predict(self, belief: Particles, row: RowModel) -> tuple[Particles, Code]:
        indices, logs = self.ancestors(belief, row)
        points, space = belief.points[indices], belief.space
        if self.method.sampler is None:
            points, scores, code = propagate(points, row)
            return particles(
                points, logs if scores is None else _scored(logs + scores), space
            ), code

        def sample(key: PRNGKeyArray, x: Array) -> Array:
            after = output_of(self.method.sampler(key, x, row.step), x.dtype, "sampler")
            if after.shape != x.shape:
                raise ValueError(f"sampler returns {len(after)} elements; the state has {len(x)}.")
            return normalised(space, after)

        points = jax.vmap(sample)(jax.random.split(key_for(row, MOVING), len(points)), points)
        return particles(points, logs, space), fail_unless(all_finite(points), Cause.PREDICTION)

    def update(self, belief: Particles, row: RowModel) -> UpdateResult:
        readings = row.readings(belief.points[0])
        given, logs = self._likelihoods(row.model), belief.log_weights
        reports, codes, lost = {}, [], jnp.zeros((), bool)
        for index, (name, reading) in enumerate(readings.items()):
            image, report, code = assessed(reading, belief, key_for(row, SEEING, index))
            if name in given:
                fits, far, fault = _given_fits(given[name], reading, belief, report.used, row.step)
            else:
                fits, far, fault = _noise_fits(reading, image.values, report.used)
            reports[name], logs, lost = report, logs + fits, lost | far
            codes += [code, fault]
        logs, log_sum = normalise(logs)
        posterior = particles(belief.points, logs, belief.space)
        size = effective_size(posterior)
        collapsed = ~jnp.isfinite(log_sum)
        if not self.method.allow_collapse:
            collapsed |= lost & (size < max(2, self.method.particles / 100))
        code = first_failure(*codes, fail_unless(~collapsed, Cause.COLLAPSE))
        heard = jnp.concatenate([report.used for report in reports.values()]).any()
        posterior = particles(belief.points, nan_if_failed(logs, code), belief.space)
        return UpdateResult(
            posterior, reports, jnp.where(heard, log_sum, 0), code, {"effective_size": size}
        )

    def smooth(self, run: Run, options: SmoothingOptions) -> SmoothResult:
        if options != SmoothingOptions():
            raise ValueError(
                "ParticleFilter smooths by drawing whole paths, so it takes none of iterations, lag, "
                "damping and parallel."
            )
        return run_particle_smoother(run)

    def sample_paths(self, run: Run, key: PRNGKeyArray, paths: int) -> Paths:
        return run_particle_paths(run, key, paths)

    def record(self, belief: Particles) -> AbstractBelief:
        if self.method.store:
            return belief
        mean, offsets = centred_points(belief)
        return gaussian(
            mean, symmetrise(LazyCovariance.of_columns(offsets.T, cov_weights(belief)).matrix())
        )


def effective_size(belief: Particles) -> Float[Array, ""]:
    return 1 / total(belief.weights**2)


def _scored(logs: Float[Array, " count"]) -> Float[Array, " count"]:
    """Normalised log weights that have gained scores, with the derivative normalised too."""
    return logs - total(
        lax.stop_gradient(jnp.exp(logs)) * score(jnp.where(logs == -jnp.inf, 0, logs))
    )


def _function(function: Any, name: str, arguments: str) -> Any:
    if isinstance(function, Mapping) and name == "log_likelihood":
        return {k: as_function(f, f"{name}[{k!r}]", arguments) for k, f in function.items()}
    return None if function is None else as_function(function, name, arguments)


Fits = tuple[Float[Array, " count"], Bool[Array, ""], Code]
"""Each particle's log-likelihood, whether none of them explains the reading, and any fault."""


def _noise_fits(reading: Reading, values: Float[Array, "count size"], used: Array) -> Fits:
    noise, space = reading.function.noise, reading.function.target
    assert noise is not None
    whole = reading.present is None and reading.sensor.gate is None
    density = noise_density(noise, space, None if whole else used)
    residuals = jnp.where(used[None, :], jax.vmap(reading.residual)(values), 0)
    nearest = jnp.min(jax.vmap(density.distances)(residuals))
    return (
        jax.vmap(density.log)(residuals),
        nearest > float(chdtri(len(used), _UNEXPLAINED)),
        fail_unless(~jnp.isnan(density.components.log_peak).any(), Cause.SINGULAR),
    )


def _given_fits(function: Any, reading: Reading, cloud: Particles, used: Array, step: Step) -> Fits:
    y = jnp.where(used, reading.y, jnp.nan) if is_flat(reading.function.target) else reading.y

    def fit(x: Array) -> Array:
        return one_number(function(y, x, step), x.dtype, "log_likelihood")

    fits = run_if(
        used.any(), lambda: jax.vmap(fit)(cloud.points), lambda shape: tree_full(shape, 0)
    )
    # The density has no known scale, so the test is whether all but the best are that much worse.
    far = jnp.sum(fits > jnp.max(fits) + math.log(_UNEXPLAINED)) < min(2, len(fits))
    return fits, far, fail_unless(jnp.all(fits < jnp.inf), Cause.SENSOR)

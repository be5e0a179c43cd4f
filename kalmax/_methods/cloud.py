"""What particle and ensemble filters share: points that are drawn, moved and seen by sensors."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg import Spread, all_finite, gram, log_diagonal, matmul, safe_sqrt, whitener
from .._model.beliefs import AbstractBelief, normals
from .._model.causes import Cause
from .._model.channel import Channel
from .._model.dynamics import dynamics_site
from .._model.mixture import Mixture
from .._model.model import Model
from .._model.particles import Particles
from .._model.sensors import Reading
from .._model.spaces import AbstractSpace, normalised
from .._model.status import Code, first_of, unless
from .._model.summaries import Bell
from .._model.trees import take
from .._model.weighted import centred, pick, score
from . import editing
from .bank import mixture_of, with_branch
from .base import AbstractMethod, Report, Row, subkey
from .resampling import resample

# What each of a row's keys is for.
RESAMPLING, MOVING, SEEING, PERTURBING = range(4)
# `simulate` splits the same keys in a study. Counting from here keeps a filter's draws apart.
_OWN_KEYS = 2**16


class AbstractCloudMethod(AbstractMethod):
    """A method whose belief is `Particles`."""

    @property
    def _random(self) -> bool:
        return True

    def _check(self, model: Model, belief: AbstractBelief) -> None:
        name = type(self).__name__
        if model.cross_cov is not None:
            raise ValueError(
                f"{name} draws process and sensor noise apart, so it cannot honour cross_cov. Use "
                "a Gaussian method, or add the shared noise to the state."
            )
        for key, sensor in model._sensors.items():
            if sensor.underweight is not None:
                raise ValueError(
                    f"{name} cannot honour the underweight of {model._label(key)}. Remove it, or "
                    "use a Gaussian method."
                )

    def _expect(self, model: Model, belief: Particles, row: Row) -> tuple[dict[str, Any], Code]:
        moments, codes = {}, []
        for index, (name, channel) in enumerate(model._channels(row.step, belief.mean).items()):
            image = Image.of(channel, belief, key_for(row, SEEING, index))
            moments[name] = image.mean, image.spread().cov()
            codes += [channel.code, unless(all_finite(*moments[name]), Cause.SENSOR)]
        return moments, first_of(*codes)


def key_for(row: Row, purpose: int, sensor: int = 0) -> PRNGKeyArray:
    return cast(PRNGKeyArray, subkey(row.key, _OWN_KEYS + purpose + 4 * sensor))


def drawn(
    key: Any, belief: AbstractBelief, space: AbstractSpace, count: int
) -> tuple[Float[Array, "count size"], Float[Array, " count"], Code]:
    """Equally likely points of any belief, and the scores of the choices made on the way."""
    which, key = jax.random.split(jax.random.fold_in(key, _OWN_KEYS))
    if isinstance(belief, Particles):
        indices = resample(which, belief.weights, count, "systematic")
        return belief.points[indices], score(belief.log_weights[indices]), 0
    keys = jax.random.split(key, count)
    if isinstance(belief, Mixture):
        indices = pick(which, belief.weights, (count,))
        points = jax.vmap(lambda i, key: take(belief.components, i)._draw(key, space))(
            indices, keys
        )
        scores = score(belief.log_weights[indices])
    else:
        points = jax.vmap(lambda key: belief._draw(key, space))(keys)
        scores = jnp.zeros(count, points.dtype)
    return points, scores, unless(all_finite(points), Cause.UNDETERMINED)


def moved(
    model: Model, points: Float[Array, "count size"], row: Row
) -> tuple[Float[Array, "count size"], Float[Array, " count"] | None, Code]:
    """Each point moved by the dynamics, and the scores of any choices of a noise component."""
    dynamics, space, key = model.dynamics, model._space, key_for(row, MOVING)
    law, branches = mixture_of(dynamics), None

    def move(key: PRNGKeyArray, x: Array, branch: Array | None) -> tuple[Array, Code]:
        chosen = dynamics if branch is None else with_branch(dynamics, branch)
        return chosen._draw(key, x, row.step, space)

    if law is None and dynamics._one_channel:
        channel = dynamics._channel(dynamics_site(row.step, points[0], space))
        points, code = sent(key, channel, points), channel.code
    else:
        if law is not None:
            which, key = jax.random.split(key)
            branches = pick(which, law.weights, (len(points),))
        points, codes = jax.vmap(move)(jax.random.split(key, len(points)), points, branches)
        code = jnp.max(codes).astype(jnp.int32)
    code = first_of(code, unless(all_finite(points), Cause.PREDICTION))
    return points, None if law is None else score(law.log_weights[branches]), code


def noises(key: PRNGKeyArray, noise: Any, count: int) -> Float[Array, "count n"]:
    """Draws of a `Noise` less its mean. A Gaussian's are made in one piece, which is far faster."""
    if noise.law is not None:
        return jax.vmap(lambda key: noise.draw(key) - noise.mean)(jax.random.split(key, count))
    spread = noise.spread()
    factor = safe_sqrt(spread.variances()) if spread.is_diagonal else spread.columns().T
    draws = normals(key, (count, len(factor)), factor.dtype)
    return draws * factor[None, :] if factor.ndim == 1 else matmul(draws, factor)


def sent(key: PRNGKeyArray, channel: Channel, points: Float[Array, "count size"]) -> Array:
    """Each point through a channel, with noise of its own."""

    def send(x: Array, w: Array) -> Array:
        if channel.inner is None:
            return channel.target.add(channel.function(x, None), w)
        return normalised(channel.target, channel.function(x, w))

    return jax.vmap(send)(points, noises(key, channel.noise, len(points)))


class Image(NamedTuple):
    """A cloud as one sensor sees it. Noise that is not additive is drawn into `values`."""

    values: Float[Array, "count size"]
    mean: Float[Array, " size"]
    offsets: Float[Array, "count m"]
    weights: Float[Array, " count"]  # of the squared offsets
    noise: Spread

    @staticmethod
    def of(channel: Channel, cloud: Particles, key: PRNGKeyArray) -> "Image":
        if channel.inner is None:
            values = jax.vmap(channel.noiseless)(cloud.points)
        else:
            values = sent(key, channel, cloud.points)
        mean, offsets = centred(channel.target, values, cloud.weights)
        noise = channel.added or Spread.of(jnp.zeros_like(offsets[0]))
        return Image(values, mean, offsets, cloud._cov_weights(), noise)

    def spread(self) -> Spread:
        return Spread.of_columns(self.offsets.T, self.weights) + self.noise


def assessed(reading: Reading, cloud: Particles, key: PRNGKeyArray) -> tuple[Image, Report, Code]:
    """A reading against the mean and covariance of its prediction, which is what a gate tests."""
    present = reading.mask
    if reading.present is not None and reading.channel.slope is None:
        # At a gap the sensor may be singular; its infinite slope must not reach the gradient.
        cloud = jax.tree.map(lambda x: jnp.where(present.any(), x, lax.stop_gradient(x)), cloud)
    image = Image.of(reading.channel, cloud, key)
    residual, spread = reading.residual(image.mean), image.spread()
    nis = Innovations.of(image.offsets, image.weights, image.noise, present).nis(residual)
    used = present
    if reading.sensor.gate is not None:
        used = reading.sensor.gate._passes(residual, spread.variances(), nis, present)
    code = first_of(reading.code, unless(all_finite(residual), Cause.SENSOR))
    return image, editing.report(residual, spread, nis, used, reading), code


class Innovations(NamedTuple):
    """`S = Y' Y + R` for a cloud's scaled offsets `Y`, factorised at its smaller size."""

    bell: Bell  # of S; or of R, where the reading is longer than the cloud
    whitened: Float[Array, "count m"]
    inner: Float[Array, "count count"] | None  # the whitener of I + Y R^-1 Y', in that case

    @staticmethod
    def of(offsets: Array, weights: Array, noise: Spread, keep: Bool[Array, " m"]) -> "Innovations":
        offsets, noise = jnp.where(keep[None, :], offsets, 0), noise.masked(keep)
        count, m = offsets.shape
        direct = m <= count
        whole = Spread.of_columns(offsets.T, weights) + noise
        bell = Bell.of(Spread.of(whole.cov()) if direct else noise)
        Y = jax.vmap(bell.whiten)(offsets * safe_sqrt(weights)[:, None])
        inner = None if direct else whitener(jnp.eye(count, dtype=Y.dtype) + gram(Y))
        return Innovations(bell, Y, inner)

    @property
    def log_peak(self) -> Float[Array, ""]:
        return self.bell.log_peak + (0 if self.inner is None else log_diagonal(self.inner))

    def nis(self, residual: Float[Array, " m"]) -> Float[Array, ""]:
        white = self.bell.whiten(residual)
        if self.inner is not None:
            blend = matmul(self.inner.T, matmul(self.inner, matmul(self.whitened, white)))
            white = jnp.concatenate([white - matmul(blend, self.whitened), blend])
        return jnp.where(jnp.isnan(self.bell.log_peak), jnp.nan, matmul(white, white))

    def shifts(
        self, residuals: Float[Array, "count m"], X: Float[Array, "count n"]
    ) -> Float[Array, "count n"]:
        """The gain `X' Y S^-1` applied to each residual, for the states' scaled offsets `X`."""
        white, Y, W = jax.vmap(self.bell.whiten)(residuals), self.whitened, self.inner
        if W is None:
            return matmul(white, matmul(Y.T, X))
        return matmul(matmul(matmul(matmul(white, Y.T), W.T), W), X)

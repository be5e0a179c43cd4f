"""The update for Student's t noise, which is Gaussian noise `scale / w` with an unknown weight `w`.

Under a Gaussian prediction, the posterior is a mixture of Kalman updates over `w` (West, 1981), and its
moments are those of Masreliez (1975):

    m = m- + P- H' g                  g = E[S^-1] r
    P = P- - P- H' G H P-             G = E[S^-1] - Cov[S^-1 r]

A quadrature over `log w` gives those expectations, and the likelihood. They then become a Gaussian reading
with the same effect, so that every form and smoother can take it in. The mean is exact. So is the
covariance for a reading of one element, but that `G` is kept positive: a doubtful reading never widens it.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._distributions.density import GaussianDensity
from .._distributions.gamma import log_weight_density
from .._jax.loops import in_any_member
from .._jax.trees import run_if, tree_where
from .._linalg import LazyCovariance, matmul, safe_divide, total
from .._spaces.spaces import Euclidean
from .forms.base import AbstractForm, LinearizedMeasurement

# One grid finds the weights that matter, and a second sums over them.
_SEARCHED, _SUMMED = 16, 28
# Weights whose log density lies this far under the peak do not matter.
_NEGLIGIBLE = 14.0
# The most of a reading's information that doubt about its weight may take back.
_MOST_DOUBT = 0.9


class Weighed(NamedTuple):
    """The Gaussian reading that stands in for one with heavy tails."""

    variance: Float[Array, ""]  # the multiple of the scale that stands for all weights
    pull: Float[Array, " m"]  # what the residual gains, so that this one gives the posterior mean
    # The noise gains `widening doubt doubt'`. The residual gains `widening doubt`, so the mean stays.
    doubt: Float[Array, " m"]
    widening: Float[Array, ""]
    log_likelihood: Float[Array, ""]  # the true one, less that of the Gaussian reading

    @staticmethod
    def of_nothing(residual: Float[Array, " m"]) -> "Weighed":
        zero = jnp.zeros((), residual.dtype)
        return Weighed(zero + 1, jnp.zeros_like(residual), jnp.zeros_like(residual), zero, zero)

    def effect(self, scale: LazyCovariance) -> tuple[LazyCovariance, Float[Array, " m"]]:
        """The noise, and what the residual gains."""
        rest = LazyCovariance.of_columns(self.doubt[:, None], self.widening[None])
        return scale.scaled(self.variance) + rest, self.pull + self.widening * self.doubt


class HeavyReading(NamedTuple):
    """One sensor's reading, against the belief that it is to update."""

    form: AbstractForm
    belief: Any
    linear: LinearizedMeasurement  # its noise is the Gaussian part alone, such as a rule's residual
    scale: LazyCovariance
    dof: Float[Array, ""]
    present: Bool[Array, " m"]

    def weighed(self, hindsight: Float[Array, ""] | None = None) -> Weighed:
        """A `hindsight` is the multiple of the scale to use, if that is known from later rows."""
        heard = self.present.any()
        silent = Weighed.of_nothing(self.linear.residual)
        found = run_if(in_any_member(heard), lambda: self._weighed(hindsight), lambda _: silent)
        return tree_where(heard, found, silent)

    def gaussian(self, weighed: Weighed) -> LinearizedMeasurement:
        """The reading that stands in for this one."""
        noise, stretch = weighed.effect(self.scale)
        linear = self.linear._replace(
            noise=noise + self.linear.noise, residual=self.linear.residual + stretch
        )
        return linear.masked(self.present)

    def variational(self, residual: Float[Array, " m"], spread: LazyCovariance) -> Float[Array, ""]:
        """`1 / E[w]`, for a residual about an estimate, and the spread that the estimate gives it."""
        density = self._density()
        W = density.whitener if density.whitener.ndim == 2 else jnp.diag(density.whitener)
        distance = density.distance(jnp.where(self.present, residual, 0))
        distance += total(spread.mapped(jnp.where(self.present[None, :], W, 0)).variances())
        return (self.dof + distance) / (self.dof + self._size)

    def _weighed(self, hindsight: Array | None) -> Weighed:
        u, step = lax.stop_gradient(self._grid())
        logs, nis, log_det, slopes = self._terms(u)
        peak = lax.stop_gradient(jnp.max(logs))
        p = jnp.exp(logs - peak)
        evidence, p = peak + jnp.log(step * total(p)), p / total(p)
        # `E[S^-1]` is the inverse of `S` at the mean of `1 / w`, weighted by `S^-1`. For several elements
        # that takes a number: its size along the residual, and over all directions.
        usual = matmul(p, nis)
        overall = p * jnp.exp((jnp.min(log_det) - log_det) / jnp.maximum(self._size, 1))
        information = p * nis + jnp.maximum(self._size, 1) * overall / total(overall)
        variance = matmul(information, jnp.exp(-u)) / total(information)
        taken = jnp.minimum(safe_divide(matmul(p, (nis - usual) ** 2), usual), _MOST_DOUBT)
        pull = jnp.zeros_like(self.linear.residual)
        if hindsight is not None:
            variance, taken = hindsight, jnp.zeros_like(taken)
        elif (
            len(pull) > 1
        ):  # No one weight gives `g` in every direction, so the residual becomes `S g`.
            lacking = matmul(p * (variance - jnp.exp(-u)), slopes)
            pull = self.scale.masked(self.present).times(lacking[:, None])[:, 0]

        # `Cov[S^-1 r]` lies along `S^-1 v`, for the residual `v` that the update leaves.
        linear = self._given(variance)
        linear = linear._replace(residual=linear.residual + pull)
        after, nis, log_det = self.form.condition(self.belief, linear)
        v = self._residual(after) + pull
        doubt = safe_divide(v, GaussianDensity.of(linear.noise).distance(v))
        weighed = Weighed(variance, pull, doubt, taken / (1 - taken) * nis, evidence)
        _, nis, log_det = self.form.condition(self.belief, self.gaussian(weighed))
        return weighed._replace(log_likelihood=evidence + (nis + log_det) / 2)

    def _grid(self) -> tuple[Float[Array, " k"], Float[Array, ""]]:
        """Even points in `log w` that span its posterior, and their spacing."""
        dof, size, dtype = self.dof, self._size, self.dof.dtype
        # Every mode lies above `dof / (dof + distance)`, and no weight gains more than the NIS at 1.
        distance = self._density().distance(self._residual(self.belief))
        nis = self.form.condition(self.belief, self._given(jnp.ones_like(dof))).nis
        low = -jnp.minimum(
            jnp.log1p(distance / dof) + _reach(_NEGLIGIBLE, dof), _reach(_NEGLIGIBLE + nis / 2, dof)
        )
        low = jnp.maximum(low, math.log(float(jnp.finfo(dtype).tiny)) * 0.9)
        high = jnp.log1p(size / dof) + jnp.log1p(_reach(_NEGLIGIBLE, dof + size))
        u = low + (high - low) * np.linspace(0, 1, _SEARCHED, dtype=dtype)
        logs, step = self._terms(u)[0], (high - low) / (_SEARCHED - 1)
        matters = ~(logs < jnp.max(logs) - _NEGLIGIBLE)
        first, last = jnp.min(jnp.where(matters, u, high)), jnp.max(jnp.where(matters, u, low))
        low, high = jnp.maximum(first - step, low), jnp.minimum(last + step, high)
        step = (high - low) / (_SUMMED - 1)
        return low + step * np.arange(_SUMMED, dtype=dtype), step

    def _terms(self, u: Float[Array, " k"]) -> tuple[Array, Array, Array, Array]:
        """At each `log w`: its log density with the reading's, the NIS, `log det S`, and `S^-1 r`."""

        def at(u: Array) -> tuple[Array, Array, Array]:
            linear = self._given(jnp.exp(-u))
            after, nis, log_det = self.form.condition(self.belief, linear)
            noise = GaussianDensity.of(linear.noise)
            transposed = noise._replace(whitener=noise.whitener.T)
            return nis, log_det, transposed.whiten(noise.whiten(self._residual(after)))

        nis, log_det, slopes = lax.map(at, u)
        return log_weight_density(u, self.dof) - (nis + log_det) / 2, nis, log_det, slopes

    def _given(self, variance: Float[Array, ""]) -> LinearizedMeasurement:
        noise = self.scale.scaled(variance) + self.linear.noise
        return self.linear._replace(noise=noise).masked(self.present)

    def _residual(self, belief: Any) -> Float[Array, " m"]:
        """The reading less what the belief's mean would give."""
        shift = self.form.centred(belief, Euclidean()).mean - self.belief.mean
        return jnp.where(self.present, self.linear.residual - matmul(self.linear.H, shift), 0)

    def _density(self) -> GaussianDensity:
        return GaussianDensity.of(self.scale.masked(self.present))

    @property
    def _size(self) -> Float[Array, ""]:
        return jnp.sum(self.present, dtype=self.dof.dtype)


def _reach(fall: Any, dof: Float[Array, ""]) -> Float[Array, ""]:
    """A bound on how far below its mode `log w` must go, for its log density to fall by this much."""
    return 2 * fall / dof + jnp.sqrt(4 * fall / dof)

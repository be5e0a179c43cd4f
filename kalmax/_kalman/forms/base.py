"""What every form offers."""

import abc
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._distributions.belief import AbstractBelief, lazy_cov
from ..._distributions.gaussian import Gaussian, layout_of
from ..._linalg import LazyCovariance, diagonal, gram, invert_lower, matmul, round_off, total
from ..._spaces.spaces import AbstractSpace

Belief = AbstractBelief
"""One Gaussian as a form holds it: a `Gaussian`, or in the information form an `Information`."""

# A reading is long if it has more elements than this, and than twice the state.
_LONG = 32


class LinearizedMeasurement(NamedTuple):
    """A reading as a form sees it: `residual = H (x - mean) + noise`."""

    H: Float[Array, "m n"]
    noise: LazyCovariance
    residual: Float[Array, " m"]
    cross_cov: Float[Array, "n m"] | None = None  # of the state with the noise

    @staticmethod
    def stack(parts: "list[LinearizedMeasurement]") -> "LinearizedMeasurement":
        """Readings as one. If there are several, nothing ties their noises to anything else."""
        if len(parts) == 1:
            return parts[0]
        H, noises, residuals, _ = zip(*parts, strict=True)
        R = LazyCovariance.stack(noises)
        return LinearizedMeasurement(jnp.concatenate(H), R, jnp.concatenate(residuals))

    def rows(self, span: slice) -> "LinearizedMeasurement":
        C = None if self.cross_cov is None else self.cross_cov[:, span]
        return LinearizedMeasurement(self.H[span], self.noise.rows(span), self.residual[span], C)

    def about(self, x: Float[Array, " n"]) -> "LinearizedMeasurement":
        """With the residual measured from this point."""
        return self._replace(residual=self.residual - matmul(self.H, x))

    @property
    def is_long(self) -> bool:
        """Whether it is quicker taken one element at a time, as it can be if they are independent."""
        m, n = self.H.shape
        shared = self.noise.low_rank()
        if shared is None or self.cross_cov is not None:
            return False
        return m > max(_LONG, 2 * (n + shared))

    def masked(self, keep: Bool[Array, " m"] | None) -> "LinearizedMeasurement":
        """With the elements not kept saying nothing, and adding nothing to the likelihood."""
        if keep is None:
            return self
        H, residual = jnp.where(keep[:, None], self.H, 0), jnp.where(keep, self.residual, 0)
        C = None if self.cross_cov is None else jnp.where(keep[None, :], self.cross_cov, 0)
        return LinearizedMeasurement(H, self.noise.masked(keep), residual, C)

    def independent(self, cov: LazyCovariance) -> "LinearizedMeasurement":
        """The same reading, with the part of its noise that the state explains moved into `H`."""
        return self if self.cross_cov is None else self.split(cov).reading(self)

    def split(self, source: LazyCovariance) -> "SplitNoise":
        """The noise, given a part of the state that holds all that it is correlated with."""
        assert self.cross_cov is not None
        L = source.factor()
        W = invert_lower(L)
        # A nearly singular direction that explains nothing is left to the leak, which inverts no L.
        eps, shares = float(jnp.finfo(L.dtype).eps), matmul(W, self.cross_cov) ** 2
        idle = jnp.all(shares <= eps * self.noise.variances()[None, :], axis=1)
        idle &= diagonal(L) ** 2 < eps**0.5 * total(L * L)
        W = jnp.where(idle[:, None], 0, W)
        explained = matmul(W, self.cross_cov).T
        rest, missed = self.noise.minus(explained), self.cross_cov - matmul(L, explained.T)
        W_rest = invert_lower(lax.stop_gradient(rest).lower())
        leak = matmul(missed - lax.stop_gradient(missed), gram(W_rest.T))
        rest = rest.mapped(jnp.eye(len(self.H), dtype=L.dtype) + matmul(self.H, leak))
        return SplitNoise(explained, W, rest, leak)

    def innovation(self, cov: LazyCovariance) -> LazyCovariance:
        """The covariance of the residual."""
        own = self.independent(cov)
        unbounded = cov.mapped(self.H).unbounded
        return (cov.with_unbounded(None).mapped(own.H) + own.noise).with_unbounded(unbounded)


class SplitNoise(NamedTuple):
    """A reading's noise as `explained u + rest`, where the state moves by `L u + leak rest`.

    The leak is zero, but its derivative is not where a change to the model would raise the rank of `L`.
    """

    explained: Float[Array, "m n"]
    whitener: Float[Array, "n n"]  # the inverse of `L`
    rest: LazyCovariance  # as the reading sees it, through the leak too
    leak: Float[Array, "n m"]

    def reading(self, linear: LinearizedMeasurement) -> LinearizedMeasurement:
        H = linear.H + matmul(self.explained, self.whitener)
        return LinearizedMeasurement(H, self.rest, linear.residual)


class Correction(NamedTuple):
    """A belief given a reading. All three are NaN if the innovation covariance was singular."""

    belief: Belief
    nis: Float[Array, ""]
    log_det: Float[Array, ""]  # of the innovation covariance


class AbstractForm(abc.ABC):
    """A form has only to say how it stores a covariance, and how it takes in a reading."""

    layout: ClassVar[str]
    """The `layout` of the Gaussians that it makes."""
    factored: ClassVar[bool] = False
    """Whether it works on factors, and never forms a covariance."""
    serial: ClassVar[bool] = False
    """Whether it stores, and so rounds, the covariance after each element of a reading."""
    subtracts: ClassVar[bool] = False
    """Whether round-off in a variance stays behind when a reading of that element shrinks it."""
    takes_cross_cov: ClassVar[bool] = False

    @abc.abstractmethod
    def pack(self, mean: Float[Array, " size"], cov: LazyCovariance) -> Belief:
        """The belief with these moments."""

    @abc.abstractmethod
    def update(self, belief: Belief, linear: LinearizedMeasurement) -> Correction:
        """Condition a belief whose mean is a plain vector. A `cross_cov` comes only if it takes one."""

    def update_by_elements(self, belief: Belief, linear: LinearizedMeasurement) -> Correction:
        """The same, in time linear in the number of elements. A `serial` form does that anyway."""
        return self.update(belief, linear)

    def holds(self, belief: AbstractBelief) -> bool:
        """Whether a belief is already in this form."""
        return isinstance(belief, Gaussian) and layout_of(belief) == self.layout

    def adopt(self, belief: AbstractBelief) -> Belief:
        """Any belief in this form."""
        if self.holds(belief):
            return belief
        cov = lazy_cov(belief)
        return self.pack(belief.mean, cov.rooted() if self.factored else cov)

    def predict(self, belief: Belief, mean: Array, F: Array, Q: LazyCovariance) -> Belief:
        """The belief with this mean, and the covariance `F P F' + Q`."""
        return self.pack(mean, lazy_cov(belief).mapped(F) + Q)

    @functools.partial(jax.jit, static_argnums=0, inline=True)
    def condition(self, belief: Belief, linear: LinearizedMeasurement) -> Correction:
        """`update`, for any reading. No user's code runs here, so one trace serves many models."""
        if linear.is_long:
            return self._given_long(belief, linear)
        if linear.cross_cov is None or self.takes_cross_cov:
            return self.update(belief, linear)
        noise = linear.split(lazy_cov(belief))
        H, _, residual, _ = own = noise.reading(linear)
        after, nis, log_det = self.update(belief, own)
        mean = after.mean + matmul(noise.leak, residual - matmul(H, after.mean - belief.mean))
        kept = jnp.eye(len(mean), dtype=mean.dtype) - matmul(noise.leak, H)
        return Correction(self.pack(mean, lazy_cov(after).mapped(kept)), nis, log_det)

    def _given_long(self, belief: Belief, linear: LinearizedMeasurement) -> Correction:
        """Noise that the elements share, such as a rule's residual, joins the state for the update."""
        if linear.noise.is_diagonal or lazy_cov(belief).unbounded is not None:
            return self.update_by_elements(belief, linear)
        variances, columns = linear.noise.diagonal_and_columns()
        n, k = len(belief.mean), columns.shape[1]
        normals = LazyCovariance.of(jnp.ones(k, columns.dtype))
        wider = self.pack(
            jnp.pad(belief.mean, (0, k)), LazyCovariance.stack([lazy_cov(belief), normals])
        )
        H = jnp.concatenate([linear.H, columns], axis=1)
        independent = LinearizedMeasurement(H, LazyCovariance.of(variances), linear.residual)
        after, nis, log_det = self.update_by_elements(wider, independent)
        return Correction(self.pack(after.mean[:n], lazy_cov(after).rows(slice(n))), nis, log_det)

    def with_gain(
        self, belief: Belief, linear: LinearizedMeasurement, K: Float[Array, "n m"], optimal: Belief
    ) -> Belief:
        """The update by any gain. What stays unknown is what the `optimal` update left so."""
        P = lazy_cov(belief).with_unbounded(None)
        H, R, residual, _ = linear.independent(P)
        P = joseph(P, K, H, R).with_unbounded(lazy_cov(optimal).unbounded)
        return self.adopt(self.pack(belief.mean + matmul(K, residual), P))

    # Under a flat prior, the other methods take and give a belief whose `mean` is an anchor.

    def has_unknowns(self, belief: Belief) -> Bool[Array, ""] | bool:
        """Whether what a flat prior left unknown is still carried beside the covariance."""
        return False

    def anchored(self, belief: Belief, recentre: bool) -> Belief:
        """The belief about its anchor. With `recentre`, the anchor first moves to the mean."""
        return belief

    def offset(self, belief: Belief) -> Float[Array, " n"] | None:
        """The way from the anchor to the mean."""
        return None

    def centred(self, belief: Belief, space: AbstractSpace) -> Belief:
        """The belief about its mean again."""
        return belief


def joseph(P: LazyCovariance, K: Array, H: Array, R: LazyCovariance) -> LazyCovariance:
    """Joseph's `(I - K H) P (I - K H)' + K R K'`: the covariance after an update by any gain."""
    return P.mapped(jnp.eye(len(K), dtype=K.dtype) - matmul(K, H)) + R.mapped(K)


def singular_floor(
    H: Float[Array, "m n"], variances: Float[Array, " n"], noise: Float[Array, " m"]
) -> Float[Array, " m"]:
    """The innovation variances that a factored update cannot tell from zero.

    Where a sensor is exact, the residue of an earlier exact reading must not pass for uncertainty.
    That residue scales with the variances before that reading, so it gets a wide margin.
    """
    scale = matmul(H * H, variances) + noise
    floor = round_off(H) ** 2 * scale
    return jnp.where(noise > floor, floor, round_off(H) ** 1.25 * scale)

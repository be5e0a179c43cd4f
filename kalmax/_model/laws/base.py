"""What the law of a noise offers: a draw, a density, moments, and a Gaussian to stand for it.

Verbs and methods ask the law, and never its type.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..._linalg import LazyCovariance
from ..._spaces.spaces import AbstractSpace


class Trial(NamedTuple):
    """What a Kalman update would give, if a reading's noise were some Gaussian."""

    nis: Float[Array, ""]
    log_det: Float[Array, ""]  # of the innovation covariance
    left: Float[Array, " m"]  # of the residual, after the update
    noise: LazyCovariance  # that Gaussian's, with what linearising the sensor added


Condition = Callable[[LazyCovariance, Float[Array, " m"]], Trial]
"""Try an update with this noise, and with this added to the residual."""


class GaussianEquivalent(NamedTuple):
    """The Gaussian reading that does to a belief what the true one does."""

    multiple: Float[Array, ""]  # of the law's scale
    pull: Float[Array, " m"]  # what the residual gains, so that this one gives the posterior mean
    # The noise gains `widening doubt doubt'`. The residual gains `widening doubt`, so the mean stays.
    doubt: Float[Array, " m"]
    widening: Float[Array, ""]
    log_likelihood: Float[Array, ""]  # the true one, less that of the Gaussian reading

    @classmethod
    def of(cls, multiple: Float[Array, ""], size: int) -> Self:
        """A noise that is only a multiple of the scale."""
        zeros = jnp.zeros(size, multiple.dtype)
        return cls(multiple, zeros, zeros, zeros[0], zeros[0])

    def noise(self, scale: LazyCovariance) -> LazyCovariance:
        doubt = LazyCovariance.of_columns(self.doubt[:, None], self.widening[None])
        return scale.scaled(self.multiple) + doubt

    def shift(self) -> Float[Array, " m"]:
        """What the residual gains."""
        return self.pull + self.widening * self.doubt


class AbstractLaw(eqx.Module):
    """The distribution of `gain w`, a noise as it enters the state or a reading at one row."""

    gaussian: ClassVar[bool] = False
    """Whether it is a Gaussian about zero, and so can be summed or correlated with another."""
    adapts: ClassVar[bool] = False
    """Whether Gaussian methods take it in through `equivalent`, and not by its moments."""

    @property
    @abc.abstractmethod
    def source_size(self) -> int | None:
        """The size of `w`; None for a scalar variance, which suits any."""

    @abc.abstractmethod
    def entering(self, size: int, gain: Float[Array, "n q"] | None) -> Self:
        """The law of `gain w`, for a `w` of this size."""

    @property
    def mean(self) -> Float[Array, " n"] | None:
        """None stands for zero."""
        return None

    @abc.abstractmethod
    def covariance(self) -> LazyCovariance: ...

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        """One value, less the mean."""

    def draws(self, key: PRNGKeyArray, count: int) -> Float[Array, "count n"]:
        return jax.vmap(self.draw)(jax.random.split(key, count))

    @abc.abstractmethod
    def log_density(
        self, residual: Float[Array, " n"], keep: Bool[Array, " n"] | None, space: AbstractSpace
    ) -> Float[Array, ""]:
        """Of the elements kept, at this offset from the mean; NaN if the law is singular.

        The others are zero in `residual`. `space` is that of the points that the noise is added to.
        """

    def distance(
        self, residual: Float[Array, " n"], keep: Bool[Array, " n"] | None, space: AbstractSpace
    ) -> Float[Array, ""]:
        """How far out the residual lies, as a chi-square variable. Heavy tails explain anything."""
        return jnp.zeros((), residual.dtype)

    def infinite_elements(self) -> tuple[Bool[Array, " n"], Bool[Array, ""]] | None:
        """The elements whose variance is infinite, and whether that leaves nothing to learn of them."""
        return None

    # Only a law that `adapts` needs the rest.

    def scale(self) -> LazyCovariance:
        """The spread of ordinary values, by which a gate judges. It is finite."""
        return self.covariance()

    def multiple(self, distance: Float[Array, ""], size: Float[Array, ""]) -> Float[Array, ""]:
        """Of the scale, that a residual of `size` elements at this squared distance suggests.

        It is the inverse of the residual's weight in reweighted least squares.
        """
        return jnp.ones_like(distance)

    def information(self, size: Float[Array, ""]) -> Float[Array, ""]:
        """Fisher's, of a reading of `size` elements, as a multiple of the inverse of the scale."""
        raise ValueError(f"{type(self).__name__} does not give its Fisher information.")

    def equivalent(
        self,
        condition: Condition,
        residual: Float[Array, " m"],
        present: Bool[Array, " m"],
        multiple: Float[Array, ""] | None = None,
    ) -> GaussianEquivalent:
        """For a reading with this residual. A `multiple` is given if later rows have settled it.

        By default, the multiple is the one that the NIS suggests.
        """
        if multiple is None:
            nis = condition(self.scale(), jnp.zeros_like(residual)).nis
            multiple = self.multiple(nis, jnp.sum(present, dtype=nis.dtype))
        return GaussianEquivalent.of(multiple, len(residual))

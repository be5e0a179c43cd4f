"""What every rule shares: spaces, augmentation by noise, and the exact answer for affine functions."""

import abc
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._failures.causes import Cause
from ..._failures.status import Code, fail_unless
from ..._jax.fusion import materialize
from ..._jax.loops import in_any_member
from ..._jax.primitives import with_value
from ..._jax.traces import leading_elements
from ..._linalg import LazyCovariance, diagonal, invert_lower, matmul, total
from ..._model.noisy_function import Linearization, NoisyFunction
from ..._spaces.spaces import angle_indices, is_flat, shifted, tangent_size
from .tangent_function import TangentFunction


class Regression(NamedTuple):
    """`deviation(z) = offset + slope z + residual`, as well as a rule can say. None is zero."""

    offset: Float[Array, " m"] | None
    slope: Float[Array, "m n"]
    residual: LazyCovariance | None
    image: Float[Array, "m n"] | None = None  # the slope times the factor of z's covariance


class AbstractRule(abc.ABC):
    """A rule has only to say how it fits an affine function."""

    local: ClassVar[bool] = False
    """Whether it reads the mean alone, and so leaves no residual to tie sensors together."""
    random: ClassVar[bool] = False
    skips_unread: ClassVar[bool] = True
    """Whether it gives the same fit when the elements that the function ignores are left out."""

    @abc.abstractmethod
    def regress(self, function: TangentFunction, cov: LazyCovariance) -> Regression:
        """Fit the function under a zero-mean Gaussian."""

    def keyed(self, key: PRNGKeyArray | None) -> Self:
        """The rule with the key for its points, if they are random."""
        return self

    def magnification(self, n: int) -> float:
        """How many times its weights magnify the round-off in a point of `n` dimensions."""
        return 1.0

    def fault(self, point: Float[Array, " size"], cov: LazyCovariance) -> Code:
        """A failure if that round-off, in a state or a reading, outgrows the deviation about it."""
        if (factor := self.magnification(cov.size)) <= 1:
            return 0
        size = jnp.abs(point) if len(point) == cov.size else 1
        variances = cov.finite().variances()
        error = factor * float(jnp.finfo(point.dtype).eps) * size
        return fail_unless(~jnp.any((variances > 0) & (error**2 > variances)), Cause.CROWDED)

    def linearize(self, function: NoisyFunction, mean: Array, cov: LazyCovariance) -> Linearization:
        """The statistical linear regression of a function about a mean and a covariance."""
        return self.propagate(function, mean, cov)[0]

    def propagate(
        self, noisy: NoisyFunction, mean: Array, cov: LazyCovariance
    ) -> tuple[Linearization, LazyCovariance | None]:
        """The regression, and the output's covariance if the rule has it without using the slope."""
        centre = noisy.noiseless(mean)
        if noisy.slope is not None:
            assert noisy.added is not None
            return Linearization(centre, noisy.slope, noisy.added), None
        n, inner = tangent_size(noisy.source, len(mean)), noisy.inner

        def fitted(read: int) -> tuple[Regression, LazyCovariance]:
            """The fit on so many leading elements, and their covariance, each followed by the noise."""

            def output(z: Array) -> Array:
                x = shifted(noisy.source, mean, _padded(z[:read], n))
                return noisy.apply(x, None if inner is None else z[read:])

            joint = cov.finite().rows(slice(read))
            joint = joint if inner is None else LazyCovariance.stack([joint, inner])
            angles = tuple(index for index in angle_indices(noisy.source) if index < read)
            function = TangentFunction(output, centre, noisy.target, angles, n - read)
            return self.regress(function, joint), joint

        # A lower factor's later columns do not move the leading elements, so they need no points.
        read = n
        if is_flat(noisy.source) and self.skips_unread:
            read = leading_elements(jax.make_jaxpr(noisy.noiseless)(mean).jaxpr)
        (offset, slopes, residual, image), joint = fitted(read)
        slope = _padded(slopes[:, :read], n)
        if read < n and image is not None:
            # Unless one of those elements is exact: then a derivative can tie it to later columns.
            exact = in_any_member(jnp.any(jax.lax.stop_gradient(diagonal(joint.lower())) == 0))
            whole = jax.lax.cond(exact, lambda: fitted(n)[0].slope[:, :n], lambda: slope)
            slope = with_value(slope, whole)
        noise = noisy.added if inner is None else inner.mapped(slopes[:, read:]) + noisy.added
        assert noise is not None
        value = centre if offset is None else shifted(noisy.target, centre, offset)
        output = None
        if image is not None and cov.unbounded is None:
            output = LazyCovariance.of_columns(image) + residual + noisy.added
        return Linearization(value, materialize(slope), noise + residual), output


def _padded(x: Float[Array, "*rows read"], n: int) -> Float[Array, "*rows n"]:
    widths = [(0, 0, 0)] * (x.ndim - 1) + [(0, n - x.shape[-1], 0)]
    return x if x.shape[-1] == n else jax.lax.pad(x, np.zeros((), x.dtype), widths)


def unwhitened(slope: Float[Array, "m n"], L: Float[Array, "n n"]) -> Float[Array, "m n"]:
    """A slope along the columns of `L`, as a slope along the axes."""
    return matmul(slope, invert_lower(L))


def axis_differences(
    function: TangentFunction, cov: LazyCovariance, reach: float
) -> tuple[Regression, Float[Array, "m n"]]:
    """The regression without its residual, and each pair's even part, for points `reach` deviations out."""
    L = cov.lower()
    values = materialize(function.at(reach * jnp.concatenate([L.T, -L.T]), L, reach).T)
    ahead, behind = values[:, : len(L)], values[:, len(L) :]
    even = (ahead + behind) / 2
    image = materialize((ahead - behind) / (2 * reach))
    fit = Regression(total(even) / reach**2, unwhitened(image, L), None, image)
    return fit, function.bend(even, reach * image)

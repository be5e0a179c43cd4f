"""A belief by its information, which may be none.

A filter carries what is unknown as regressors on constants with a flat prior: de Jong (1991), The
diffuse Kalman filter, The Annals of Statistics 19(2).
"""

import functools
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._checks.arrays import Numbers, check_count, check_covariances
from .._jax.host import namespace, on_device, on_host
from .._jax.trees import assembled, over_batch, replaced
from .._linalg import (
    LazyCovariance,
    SquareRootInformation,
    Stretch,
    all_finite,
    cholesky,
    diagonal_matrix,
    flushed,
    invert_lower,
    is_covariance,
    matmul,
    null_terms,
    total,
)
from .._markers.markers import resolve
from .._spaces.spaces import AbstractSpace, is_flat
from .belief import AbstractBelief, as_moments, in_space, lazy_cov, with_mean
from .gaussian import Gaussian, gaussian


class Reach(NamedTuple):
    """What tells the elements that unknown directions reach from those that hold only round-off."""

    reached: Bool[Array, " n"]  # the elements of the state that they still can
    blur: Float[Array, ""]  # how many times the usual round-off the regressors hold
    spill: Float[Array, "n n"]  # see `SquareRootInformation`

    def of(self, regressors: Float[Array, "rows n"], null: Float[Array, "n n"]) -> Array:
        """`regressors null`, without its round-off. The derivative is untouched."""
        terms = matmul(jax.lax.stop_gradient(jnp.abs(regressors)), null_terms(self.spill, null))
        product = flushed(matmul(regressors, null), self.blur * terms)
        reached = jnp.pad(self.reached, (0, len(product) - len(null)), constant_values=True)
        return product - jax.lax.stop_gradient(jnp.where(reached[:, None], 0, product))


class DiffusePart(NamedTuple):
    """The part `regressors d` of a state, for constants `d` that have a flat prior."""

    regressors: Float[Array, "rows n"]
    evidence: SquareRootInformation
    live: Bool[Array, ""]  # False once `d` has been folded into the rest for good
    age: Float[Array, ""]  # readings since the evidence last gained rank, as they count for folding
    margin: Float[Array, ""]  # the evidence's best since then
    reached: Bool[Array, " n"]  # the elements of the state that unknown directions can still reach
    # `d` is given new coordinates whenever the dynamics have drawn its unknown directions together.
    basis: Float[Array, "n n"]  # the regressors just after that was last done, or zeros
    blur: Float[Array, ""]  # how many times the usual round-off they hold
    stretch: Stretch  # from `d` to the prior's own coordinates, in which the likelihood is defined
    log_volume: Float[Array, ""]  # in those, of the directions that are still unknown

    @staticmethod
    def of(
        regressors: Float[Array, "rows n"], evidence: SquareRootInformation | None = None
    ) -> "DiffusePart":
        n, dtype = regressors.shape[1], regressors.dtype
        evidence = evidence or SquareRootInformation.blank(n, dtype)
        return DiffusePart(
            regressors,
            evidence,
            live=jnp.any(regressors != 0),
            age=jnp.zeros((), dtype),
            margin=evidence.margin,
            reached=jnp.ones(n, bool),
            basis=jnp.zeros((n, n), dtype),
            blur=jnp.ones((), dtype),
            stretch=Stretch.identity(n, dtype),
            log_volume=jnp.zeros((), dtype),
        )

    def offset(self) -> Float[Array, " rows"]:
        return matmul(self.regressors, self.evidence.estimate)

    def covariance(self) -> LazyCovariance:
        known = LazyCovariance.of_columns(matmul(self.regressors, self.evidence.factor))
        return known.with_unbounded(self.reach().of(self.regressors, self.evidence.null))

    def reach(self) -> Reach:
        return Reach(self.reached, self.blur, self.evidence.spill)


class AugmentedState(NamedTuple):
    """`anchor + factor u + regressors d`, for a standard normal `u` (de Jong, 1991)."""

    anchor: Float[Array, " rows"]
    factor: Float[Array, "rows k"]
    unknown: DiffusePart | None


class Information(AbstractBelief):
    """A belief by its information matrix `Y = P^-1` and vector `Y @ mean`; `Y` may be singular.

    Directions without information are the limit of an ever wider Gaussian about zero: `mean` is that
    limit's, and `cov` and `std` are infinite wherever those directions reach. Where a filter
    knows some direction exactly, `vector` and `matrix` are infinite.

    Args:
        vector: The information vector.
        matrix: The information matrix, its diagonal, or one value for every element.

    Examples:
        >>> import kalmax as kx
        >>> belief = kx.Information([8, 0], [4, 0])  # nothing is known of the second element
        >>> print(belief.mean[0], belief.std)
        2.0 [0.5 inf]
    """

    vector: Float[Array, "*batch n"]
    matrix: Float[Array, "*batch n n"]
    # A filter's beliefs also carry the moments of what is known, and columns that span what is not.
    # While it runs, it keeps beside them the terms that they were worked out from.
    _known: Gaussian | None
    _unknown: Float[Array, "*batch n n"] | None
    _augmented: AugmentedState | None

    def __init__(self, vector: Numbers, matrix: Numbers) -> None:
        self.vector, given = as_moments(vector, matrix, ("vector", "matrix"))
        check_covariances(resolve(given), "The information matrix")
        n, shape = len(resolve(self.vector)), resolve(given).shape
        if shape not in ((), (n,), (n, n)):
            raise ValueError(f"matrix must be {n} by {n}, to match vector; got shape {shape}.")
        if isinstance(given, jax.Array) and len(shape) < 2:
            xp = namespace(given)
            given = on_device(xp.diag(xp.broadcast_to(on_host(given), (n,))))
        self.matrix, self._known, self._unknown, self._augmented = given, None, None, None

    @classmethod
    def flat(cls, n: int, dtype: DTypeLike | None = None) -> "Information":
        """No knowledge of the state: a flat, or diffuse, prior.

        Args:
            n: The number of elements.
            dtype: The precision; by default JAX's.

        Returns:
            A belief whose information is zero.

        Examples:
            >>> import kalmax as kx
            >>> print(kx.Information.flat(2).std)
            [inf inf]
        """
        zeros = np.zeros(check_count(n, "n"), dtype)
        return cls(zeros, zeros)

    @property
    def mean(self) -> Float[Array, "*batch size"]:
        """The mean, with zero along any direction that no reading has touched."""
        if self._known is not None:
            return self._known.mean
        plain = resolve(self)
        return over_batch(lambda one: _solve(one)[0].mean, plain.vector.ndim - 1)(plain)

    def _lazy_cov(self) -> LazyCovariance:
        known, unknown = _solve(self) if self._known is None else (self._known, self._unknown)
        return lazy_cov(known).with_unbounded(unknown)

    def _is_valid(self) -> Bool[Array, ""]:
        if self._known is not None:
            return all_finite(*jax.tree.leaves((self._known, self._unknown)))
        return all_finite(self.vector) & is_covariance(information_matrix(self))

    def _in_space(self, space: AbstractSpace, name: str) -> Self:
        """In a flat space, a Gaussian of the same shapes answers without tracing the inverse."""
        if self._known is not None or not is_flat(space):
            return super()._in_space(space, name)
        in_space(gaussian(self.vector, self.vector, "diagonal"), space, name)
        return self

    def _draw(self, key: PRNGKeyArray, space: AbstractSpace) -> Float[Array, " size"]:
        proper = jnp.isfinite(self._lazy_cov().limit_variances())
        return jnp.where(jnp.all(proper), super()._draw(key, space), jnp.nan)

    def _with_mean(self, mean: Float[Array, " size"]) -> Self:
        assert self._known is not None
        # In a curved space the vector is taken in the tangent space at the mean, where it is zero.
        vector = jnp.zeros_like(self.vector)
        if mean.shape == vector.shape:
            exact = jnp.isinf(self.matrix[0, 0])
            vector = jnp.where(exact, jnp.inf, matmul(jnp.where(exact, 0, self.matrix), mean))
        terms = self._augmented
        if terms is not None:
            terms = terms._replace(anchor=terms.anchor + (mean - self.mean))
        return replaced(self, vector=vector, _known=with_mean(self._known, mean), _augmented=terms)


def information(known: Gaussian, unknown: Array | None, matrix: Array) -> Information:
    """A filter's belief, from arrays that need no checks."""
    fields = {"_known": known, "_unknown": unknown, "_augmented": None}
    blank = assembled(Information, vector=jnp.zeros_like(matrix[0]), matrix=matrix, **fields)
    return with_mean(blank, known.mean)


def information_matrix(belief: Information) -> Array:
    if belief.matrix.ndim == 2:
        return belief.matrix
    return diagonal_matrix(jnp.broadcast_to(belief.matrix, belief.vector.shape))


def has_moments(belief: Information) -> bool:
    """Whether it came from a filter, and so may know some direction exactly, which `matrix` cannot say."""
    return belief._known is not None


def may_be_flat(belief: AbstractBelief) -> bool:
    """Whether the belief can have directions with no information, whatever its numbers are."""
    if not isinstance(belief, Information):
        return False
    return belief._known is None or belief._unknown is not None


def augmented_state(belief: Information) -> AugmentedState:
    """A belief that was constructed is its own evidence on an unknown state."""
    if belief._augmented is not None:
        return belief._augmented
    if belief._known is not None:
        unknown = None if belief._unknown is None else DiffusePart.of(belief._unknown)
        return AugmentedState(belief._known.mean, lazy_cov(belief._known).factor(), unknown)
    return _as_evidence(belief)


@functools.partial(jax.jit, inline=True)
def _as_evidence(belief: Information) -> AugmentedState:
    L, zeros = cholesky(information_matrix(belief), in_loop=False), jnp.zeros_like(belief.vector)
    z = jnp.concatenate([-matmul(invert_lower(L), belief.vector), jnp.ones(1, L.dtype)])
    root = jnp.concatenate([jnp.pad(L, ((0, 0), (0, 1))), z[None]])
    evidence = SquareRootInformation.of(root, jnp.sqrt(total(jax.lax.stop_gradient(L) ** 2)))
    unknown = DiffusePart.of(jnp.eye(len(L), dtype=L.dtype), evidence)
    return AugmentedState(zeros, jnp.zeros_like(L), unknown)


@jax.jit
def _solve(belief: Information) -> tuple[Gaussian, Array | None]:
    """The pseudo-inverse's moments, and an orthonormal basis of the directions with no information."""
    unknown = augmented_state(belief).unknown
    assert unknown is not None
    cov = unknown.covariance()
    return gaussian(unknown.offset(), cov.matrix()), cov.unbounded


def running_state(belief: Information) -> AugmentedState | None:
    """What a filter that is under way has worked the belief out from."""
    return belief._augmented


def with_running_state(belief: Information, state: AugmentedState | None) -> Information:
    return replaced(belief, _augmented=state)


def without_terms(tree: Any) -> Any:
    """With each belief as its moments alone, which is how results and files hold them."""
    return jax.tree.map(lambda x: _as_moments(x) if _has_terms(x) else x, tree, is_leaf=_has_terms)


def _as_moments(belief: Information) -> Information:
    """The unknown directions take back their true volume, on which a resumed likelihood depends."""
    unknown, A = belief._augmented and belief._augmented.unknown, belief._unknown
    if unknown is None or A is None or not eqx.is_array(A):
        return with_running_state(belief, None)
    xp = namespace(A)
    count = xp.maximum(xp.sum(xp.any(on_host(A) != 0, axis=-2), axis=-1, dtype=A.dtype), 1)
    widest = -math.log(jnp.finfo(A.dtype).tiny) / 4
    scale = xp.exp(xp.clip(-on_host(unknown.log_volume) / count, -widest, widest))
    return replaced(
        belief, _unknown=on_device(on_host(A) * scale[..., None, None]), _augmented=None
    )


def with_terms(tree: Any, like: Any) -> Any:
    """The inverse: terms are worked out from the moments, wherever `like` has them."""

    def restored(node: Any, given: Any) -> Any:
        if not _has_terms(given):
            return node
        return with_running_state(node, over_batch(augmented_state, node.vector.ndim - 1)(node))

    return jax.tree.map(restored, tree, like, is_leaf=lambda x: isinstance(x, Information | None))


def _has_terms(node: Any) -> bool:
    return isinstance(node, Information) and node._augmented is not None

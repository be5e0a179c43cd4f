"""What every least-squares verb shares: weighting, the prior, the orthogonal solve, and the result."""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base.arrays import as_numbers, check_covariances, check_type
from .._base.causes import Cause
from .._base.markers import is_marker, resolve
from .._base.status import (
    AbstractResult,
    Code,
    NumericalError,
    fail_unless,
    first_failure,
    raise_if_failed,
)
from .._distributions.belief import is_valid, lazy_cov
from .._distributions.gaussian import Gaussian, gaussian
from .._distributions.information import Information, information_matrix
from .._engine.timeline import check_readings
from .._jax.trees import cast, is_traced
from .._linalg import (
    LazyCovariance,
    cholesky,
    diagonal,
    gram,
    invert_lower,
    matmul,
    orthogonalise,
    round_off,
    safe_divide,
    safe_sqrt,
    total,
)
from .._model.noise import Noise, set_aside
from .._model.values import without_infinite


class AbstractSolved(AbstractResult):
    """A result that can name the directions which its data do not determine."""

    _factor: Float[Array, "*batch n n"]  # of the information, in the unknowns that were solved for
    _rows: Float[Array, "*batch"]

    @property
    def undetermined(self) -> Float[np.ndarray, "count n"]:
        """Unit vectors, one a row, that span what is not determined; read it outside `jit`."""
        L = np.asarray(self._factor)
        if L.ndim != 2:
            raise ValueError(
                "undetermined is for one result; pick it with jax.tree.map(lambda x: x[i], result)."
            )
        if self.status.cause != "rank":
            return np.zeros((0, len(L)))
        scales = np.linalg.norm(L, axis=1)
        scales[scales == 0] = 1
        directions, sizes, _ = np.linalg.svd(L / scales[:, None])
        lost = sizes <= max(len(L) * float(_rank_tolerance(self._factor, self._rows)), sizes[-1])
        directions = np.where(np.abs(directions) > 1e3 * np.finfo(L.dtype).eps, directions, 0)
        return np.linalg.qr(directions[:, lost] / scales[:, None])[0].T + 0.0


Solved = TypeVar("Solved", bound=AbstractSolved)


def reported(result: Solved, throw: bool) -> Solved:
    """`raise_if_failed`, naming the undetermined directions where they can be seen."""
    if throw and not is_traced(result) and result.status.cause == "rank":
        directions = np.array2string(result.undetermined, precision=4, suppress_small=True)
        raise NumericalError(f"{result.status.message} Not determined: {directions}")
    return raise_if_failed(result, result.status, throw)


class LeastSquares(AbstractSolved):
    """A least-squares estimate.

    Attributes:
        mean: The estimate.
        cov: Its covariance.
        residuals: The readings less their fitted values; NaN where they are missing.
        cost: The sum of the squared weighted residuals, and of the prior's.
    """

    mean: Float[Array, "*batch size"]
    cov: Float[Array, "*batch n n"]
    residuals: Any
    cost: Float[Array, "*batch"]

    @property
    def std(self) -> Float[Array, "*batch n"]:
        """The standard deviation of each element."""
        return safe_sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))

    @property
    def belief(self) -> Gaussian:
        """The estimate as a `Gaussian`, which can start a filter."""
        return gaussian(self.mean, self.cov)


class Reduced(NamedTuple):
    """`A = (L Q)'`, for a lower triangular `L` and orthonormal rows `Q`."""

    L: Float[Array, "n n"]
    Q: Float[Array, "n m"]

    @staticmethod
    def of(A: Float[Array, "m n"]) -> "Reduced":
        return Reduced(*orthogonalise(A.T, round_off(A)))

    def project(self, b: Float[Array, " m"]) -> Float[Array, " n"]:
        """The coordinates of `b` along `Q`; a second pass makes up for `Q`'s own round-off."""
        first = matmul(self.Q, b)
        return first + matmul(self.Q, b - matmul(first, self.Q))

    def solve(self, b: Float[Array, " m"]) -> Float[Array, " n"]:
        return matmul(self.project(b), invert_lower(self.L))


def _rank_tolerance(L: Array, rows: Any) -> Array:
    return 8 * round_off(L) * jnp.maximum(1, jnp.sqrt(jnp.asarray(rows, L.dtype)) / 8)


def has_full_rank(L: Float[Array, "n n"], rows: Any) -> Bool[Array, ""]:
    """Whether the condition, with every column at unit length, leaves any digit."""
    scaled = invert_lower(L) * safe_sqrt(total(L * L))[None, :]
    return jnp.all(diagonal(L) > 0) & jnp.all(jnp.abs(scaled) * _rank_tolerance(L, rows) < 1)


class Unknowns(NamedTuple):
    """The state is `origin + basis z`, and the prior says that `rows z` is `target` with unit noise."""

    origin: Float[Array, " size"]
    basis: Float[Array, "n n"] | None
    rows: Float[Array, "_ n"]
    target: Float[Array, " _"]

    @staticmethod
    def of(prior: Any, n: int, dtype: Any) -> tuple["Unknowns", Code]:
        """A Gaussian's own factor is the basis, so it may be singular."""
        zeros = jnp.zeros(n, dtype)
        if prior is None:
            return Unknowns(zeros, None, jnp.zeros((0, n), dtype), zeros[:0]), 0
        prior = cast(resolve(prior), dtype)
        if lazy_cov(prior).size != n:
            raise ValueError(
                f"prior must have {n} elements, like the unknowns; got {lazy_cov(prior).size}."
            )
        code = fail_unless(is_valid(prior), Cause.PRIOR)
        if not isinstance(prior, Information):
            return Unknowns(
                prior.mean, lazy_cov(prior).lower(), jnp.eye(n, dtype=dtype), zeros
            ), code
        L = cholesky(information_matrix(prior))
        return Unknowns(zeros, None, L.T, matmul(invert_lower(L), prior.vector)), code

    def shift(self, z: Array) -> Array:
        return z if self.basis is None else matmul(self.basis, z)

    def locate(self, shift: Array) -> Array:
        return shift if self.basis is None else matmul(invert_lower(self.basis), shift)

    def stack(
        self, z: Array, J: Float[Array, "m n"], residuals: Float[Array, " m"]
    ) -> tuple[Array, Array]:
        """The whole problem at `z`, from the readings' weighted Jacobian in the state and residuals."""
        J = J if self.basis is None else matmul(J, self.basis)
        return jnp.concatenate([J, self.rows]), jnp.concatenate(
            [residuals, self.target - matmul(self.rows, z)]
        )

    def cov(self, factor: Float[Array, "n _"]) -> Float[Array, "n n"]:
        """The state's covariance, from a factor of that of `z`."""
        return gram(self.shift(factor))


def check_prior(prior: Any) -> None:
    check_type(prior, Gaussian | Information | None, "prior", "a Gaussian, an Information or None")


def as_weighting(value: Any, name: str, y: Any) -> Any:
    """A scalar, a diagonal or a matrix for the vector `y`. A diagonal may be NaN where `y` is."""
    if value is None:
        return None
    given = value if is_marker(value) else as_numbers(value, name)
    plain, m = resolve(given), len(y)
    if plain.shape not in ((), (m,), (m, m)):
        raise ValueError(
            f"{name} must be a scalar, or have shape ({m},) or ({m}, {m}); got {plain.shape}."
        )
    if not is_traced((plain, y)):
        read = np.where(np.isnan(y), 1, plain) if plain.ndim == 1 else np.asarray(plain)
        read = without_infinite(read, read.ndim == 2) if name == "noise" else read
        check_covariances(read.astype(np.result_type(read, np.float32)), name)
    return given


def with_gaps(y: Float[Array, " m"], noise: Any) -> Float[Array, " m"]:
    """The readings, with NaN for those whose variance is infinite."""
    if noise is None:
        return y
    return jnp.where(set_aside(jnp.asarray(resolve(noise), y.dtype))[1], jnp.nan, y)


def masked_noise(value: Any, present: Bool[Array, " m"], dtype: Any) -> tuple[LazyCovariance, Code]:
    """A noise or weighting on the readings present, and the identity on the rest."""
    value = jnp.asarray(resolve(value), dtype)
    cov = LazyCovariance.of(value if value.ndim else jnp.broadcast_to(value, present.shape)).masked(
        present
    )
    valid = Noise.of(cov.variances() if cov.is_diagonal else cov.matrix(), dtype)[1]
    return cov, fail_unless(valid, Cause.SENSOR_NOISE)


class Weighting(NamedTuple):
    """What turns residuals into ones whose squares are summed: a diagonal, or a matrix."""

    root: Array
    present: Bool[Array, " m"]

    @staticmethod
    def of(
        noise: Any, weights: Any, present: Bool[Array, " m"], dtype: Any
    ) -> tuple["Weighting", Code]:
        """By the weights if there are any, and otherwise by the inverse of the noise."""
        given = weights if weights is not None else 1.0 if noise is None else noise
        cov, code = masked_noise(given, present, dtype)
        if weights is not None:
            return Weighting(
                safe_sqrt(cov.variances()) if cov.is_diagonal else cov.lower().T, present
            ), code
        weighting, singular = Weighting.against(cov, present)
        return weighting, first_failure(code, singular)

    @staticmethod
    def against(noise: LazyCovariance, present: Bool[Array, " m"]) -> tuple["Weighting", Code]:
        if noise.is_diagonal:
            root = pivots = safe_divide(jnp.ones((), noise.dtype), safe_sqrt(noise.variances()))
        else:
            pivots = diagonal(root := invert_lower(noise.lower()))
        return Weighting(root, present), fail_unless(jnp.all(pivots > 0), Cause.EXACT_READING)

    def __call__(self, rows: Float[Array, "m ..."]) -> Float[Array, "m ..."]:
        shape = (-1, *[1] * (rows.ndim - 1))
        rows = jnp.where(self.present.reshape(shape), rows, 0)
        return self.root.reshape(shape) * rows if self.root.ndim == 1 else matmul(self.root, rows)

    def readings(self, dtype: Any) -> Float[Array, ""]:
        """The number that count."""
        pivots = self.root if self.root.ndim == 1 else diagonal(self.root)
        return jnp.sum(self.present & (pivots > 0), dtype=dtype)


def residual_variance(cost: Array, readings: Array, n: int) -> Array:
    """The noise that residuals suggest; NaN if no reading is to spare."""
    return jnp.where(readings > n, cost / jnp.maximum(readings - n, round_off(cost)), jnp.nan)


def as_observations(y: Any, ndims: tuple[int, ...] = (1,)) -> Any:
    y = as_numbers(y, "y")
    if y.ndim not in ndims or not y.size:
        raise ValueError(f"y must have one reading for each row; got shape {y.shape}.")
    check_readings(y.reshape(len(y), -1), None, "y", True)
    return y

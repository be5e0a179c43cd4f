"""A result's errors against the truth."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import ndtri

from .._checks.arrays import Numbers, as_fraction, check_type
from .._data.times import TimesLike
from .._display.tables import Report, Table
from .._distributions.belief import AbstractBelief, lazy_cov
from .._engine.results import AbstractTrack, track_labels
from .._failures.status import AbstractResult, nan_if_failed, raise_if_failed
from .._jax.host import on_host
from .._jax.trees import is_traced, over_batch
from .._linalg import LazyCovariance, diagonal, invert_lower, matmul, round_off, safe_sqrt, total
from .._model.sensors import present_in
from .._spaces.labels import TANGENT, Names
from .._spaces.own_spaces import carrying_jacobian, needs_carrying, own_elements, warn_of_lost_space
from .._spaces.spaces import AbstractSpace, as_space, check_point_size, is_flat, tangent_size
from .innovations import is_one_run
from .truth import Alignment, whole_states

# Interpolation that is off by this part of the RMSE adds about 5% to it.
_COARSE = 1 / 3
_IN_TANGENTS = (
    "Tangent errors are those of the space's subtract. For the errors of the states themselves, give\n"
    "a plain space=, such as kalmax.Angles(2) for a pose."
)


class Score(Report, AbstractResult):
    """How far a result's estimates lie from the truth, against how far it says. It prints as a table.

    Figures are over the rows and elements that have both a truth and an estimate, and NaN where
    there are none. Elements are those of the covariance, so a quaternion has three. In a space of
    your own they are its tangent elements, and the table says so.

    Attributes:
        error: The estimate less the truth, at each row.
        nees: Each row's normalised estimation error squared, over the elements that it has.
        mean_nees: Its mean over the rows.
        expected_nees: What that should be: the mean number of elements, or the covariance's rank.
        rmse: The root mean square error of each element.
        bias: The mean error of each element.
        std: The root mean variance that the result claims for each element, which `rmse` should match.
        coverage: For each element, the share of errors that lie within its interval at `level`.
        rows: For each element, the number of rows that were scored.
        level: The share that the intervals should cover.
    """

    error: Float[Array, "*batch T n"]
    nees: Float[Array, "*batch T"]
    mean_nees: Float[Array, "*batch"]
    expected_nees: Float[Array, "*batch"]
    rmse: Float[Array, "*batch n"]
    bias: Float[Array, "*batch n"]
    std: Float[Array, "*batch n"]
    coverage: Float[Array, "*batch n"]
    rows: Int[Array, "*batch n"]
    level: float = eqx.field(static=True)
    _names: Names = eqx.field(static=True)

    _repr_shown: ClassVar[tuple[str, ...]] = ("status",)

    def _parts(self) -> list[str | Table] | None:
        if not is_one_run(self):
            return None
        if not self.ok:
            return [f"Nothing was scored. {self.status}"]
        own, rows = on_host(self), []
        for i in np.flatnonzero(own.rows):
            figures = (f"{x[i]:.3g}" for x in (own.rmse, own.std, own.bias))
            rows.append([self._names[i], f"{own.rows[i]:,}", *figures, f"{own.coverage[i]:.1%}"])
        scored = f"{np.sum(~np.isnan(own.nees)):,} of {len(own.nees):,} rows"
        opening = (
            f"Mean NEES {own.mean_nees:.3g}, where {own.expected_nees:.3g} is right, over {scored}"
        )
        header = ["", "rows", "RMSE", "claimed std", "bias", f"within {100 * self.level:g}% bounds"]
        tangent = any(row[0].startswith(TANGENT) for row in rows)
        return [opening, Table(header, rows), *[_IN_TANGENTS] * tangent]


def score(
    result: AbstractTrack,
    truth: Numbers | Mapping[str, Numbers] | Mapping[int, Numbers],
    *,
    states: Sequence[int | str] | None = None,
    space: AbstractSpace | None = None,
    times: TimesLike | None = None,
    truth_times: TimesLike | None = None,
    max_gap: Numbers | None = None,
    level: float = 0.95,
    throw: bool = True,
) -> Score:
    """Measure a result's errors against the truth, and whether its covariance matches them.

    Args:
        result: The result of `filter`, `smooth` or `forecast`, or a batch of them. An element that a
            flat prior has yet to learn is not scored.
        truth: The true states, shaped like the means, with NaN for whatever is not known. Or a dict or
            a frame of columns, by the names of the states that it covers.
        states: The names or indices, in the mean, of the columns of `truth`, if it covers only some.
        space: The space to subtract in; by default that of the result's model. The covariance is
            carried into it, so `Angles(2)` scores a pose in a space of your own by its coordinates.
        times: Each row's time, as `filter` was given it. Only `truth_times` needs it.
        truth_times: The truth's own stamps. It is then interpolated to the rows, along the shortest way
            for angles and quaternions. Rows outside its span are not scored.
        max_gap: The longest time between two stamps to interpolate across; by default ten times the
            usual one. With 0, only rows that have a stamp's very time are scored.
        level: The share of errors that each interval should hold, for `coverage`.
        throw: Whether a result that failed raises. If not, its figures are NaN.

    Returns:
        Each row's `error` and `nees`; and `mean_nees`, `rmse`, `bias` and `coverage`. It prints as a
        table. A warning says if the truth is too sparse to interpolate.

    Examples:
        >>> import kalmax as kx
        >>> model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0.5), kx.LinearSensor(1, 1))
        >>> result = kx.filter(model, [2.0, 3.0, 2.0])  # The means are 1, 2 and 2.
        >>> print(kx.score(result, [2.0, float("nan"), 3.0]))
        Mean NEES 2, where 1 is right, over 2 of 3 rows
              rows  RMSE  claimed std  bias  within 95% bounds
        x[0]     2     1        0.707    -1             100.0%

    References:
        Bar-Shalom, Li and Kirubarajan (2001). Estimation with Applications to Tracking and
        Navigation. Wiley.
    """
    check_type(result, AbstractTrack, "result", "the result of filter, smooth or forecast")
    raise_if_failed(None, on_host(result.status), throw and not is_traced(result.status))
    labels, level = track_labels(result), as_fraction(level, "level")
    *batch, length, size = eqx.filter_eval_shape(lambda: result.mean).shape
    space = space_of_result(result, space)
    truth = whole_states(truth, states, labels, space, size, len(batch))
    alignment = _alignment(times, truth_times, max_gap, length, truth.shape[-2])
    if truth.shape[:-2] not in ((), tuple(batch)):
        raise ValueError(f"truth must have the result's batch, {tuple(batch)}; got {truth.shape}.")
    n = tangent_size(space, size)
    spaces = carried_from(result, space, n), space
    figures, coarse = _scored(result.beliefs, result.status.code, truth, alignment, *spaces, level)
    names = dataclasses.replace(labels, space=space).captions(labels.tangent_labels(n))
    found = Score(result.status, *figures, level=level, _names=names)
    if not is_traced(found) and np.any(found.ok):
        _check_scored(found, names, np.asarray(coarse), alignment is not None, is_flat(space))
    return raise_if_failed(found, found.status, throw)


def space_of_result(result: AbstractTrack, given: AbstractSpace | None) -> AbstractSpace:
    """The space that was given, or else the result's own."""
    space = track_labels(result).space if given is None else as_space(given)
    size, n = (x.shape[-1] for x in eqx.filter_eval_shape(lambda: (result.mean, result.std)))
    if space is not None:
        check_point_size(space, size, "The result's mean")
    if space is None or tangent_size(space, size) != n:
        raise ValueError("The result's errors need the space of its state: give space=model.space.")
    return space


def carried_from(result: AbstractTrack, space: AbstractSpace, n: int) -> AbstractSpace | None:
    """The result's own space, if its covariances must be carried from there into this one."""
    own = track_labels(result).space
    if own is None and not own_elements(space, n).any():
        warn_of_lost_space()
    return own if own is not None and needs_carrying(own, space, n) else None


def _alignment(
    times: Any, truth_times: Any, max_gap: Any, rows: int, stamps: int
) -> Alignment | None:
    if truth_times is None:
        if stamps != rows:
            raise ValueError(
                f"truth must have {rows} rows, like the result; got {stamps}. If it has a clock of "
                "its own, give times= and truth_times=."
            )
        return None
    if times is None:
        raise ValueError("truth_times needs times=, the time of each of the result's rows.")
    alignment = Alignment.of(times, truth_times, max_gap)
    if len(alignment.share) != rows:
        raise ValueError(
            f"times must have {rows} rows, like the result; got {len(alignment.share)}."
        )
    if len(alignment.steps) != stamps:
        raise ValueError(
            f"truth_times must have {stamps} rows, like truth; got {len(alignment.steps)}."
        )
    return alignment


def _check_scored(
    found: Score, names: Names, coarse: np.ndarray, own_clock: bool, flat: bool
) -> None:
    if not np.any(found.rows):
        hint = " Are times and truth_times on one clock?" if own_clock else ""
        hint += "" if flat else " A quaternion needs all four of its elements."
        raise ValueError(f"No row has both a truth and an estimate, so none can be scored.{hint}")
    doubtful = np.reshape(coarse > _COARSE * np.asarray(found.rmse), (-1, len(names))).any(axis=0)
    if doubtful.any():
        warnings.warn(
            f"The truth is too sparse to interpolate: that makes much of the error in "
            f"{', '.join(np.array(names)[doubtful])}. Give the filter a row at each of its stamps, "
            "and score only those, with max_gap=0.",
            stacklevel=3,
        )


@eqx.filter_jit
def _scored(
    beliefs: AbstractBelief,
    code: Array,
    truth: Any,
    alignment: Alignment | None,
    source: AbstractSpace | None,
    space: AbstractSpace,
    level: float,
) -> tuple[Any, Array]:
    """The arrays of a `Score`, and the root mean square error of any interpolation."""
    reach = float(ndtri((1 + level) / 2))

    def of_run(
        beliefs: AbstractBelief, code: Array, truth: Array
    ) -> tuple[tuple[Array, ...], Array]:
        # A filter in float32 is scored in the truth's precision, lest rounding hide its errors.
        truth = truth.astype(jnp.result_type(truth, beliefs.mean))
        states = truth if alignment is None else alignment.at_rows(space, truth)
        error, std, nees, rank, known = jax.vmap(functools.partial(_row, source, space))(
            states, beliefs
        )
        live, dtype = known.any(axis=1), nees.dtype
        within = (jnp.abs(error) <= reach * std) | ((std == 0) & jnp.isfinite(nees)[:, None])
        slips = jnp.zeros_like(error) if alignment is None else alignment.error(space, truth)

        def mean(x: Array, keep: Array, then: Any = lambda x: x) -> Array:
            count = jnp.sum(keep, axis=0, dtype=dtype)
            value = jnp.sum(jnp.where(keep, x, 0), axis=0, dtype=dtype) / jnp.maximum(count, 1)
            return jnp.where(count > 0, then(value), jnp.nan)

        def rms(x: Array) -> Array:
            return mean(x**2, known, safe_sqrt)

        figures = (
            *(jnp.where(known, error, jnp.nan), jnp.where(live, nees, jnp.nan)),
            *(mean(nees, live), mean(rank, live)),
            *(rms(error), mean(error, known), rms(std), mean(within, known)),
            jnp.sum(known, axis=0, dtype=jnp.int32),
        )
        return nan_if_failed(figures, code), rms(slips)

    truth = jnp.broadcast_to(truth, code.shape + truth.shape[-2:])
    return over_batch(of_run, code.ndim)(beliefs, code, truth)


def _row(
    source: AbstractSpace | None, space: AbstractSpace, x: Array, belief: AbstractBelief
) -> tuple[Array, ...]:
    """The error, its deviation, the NEES, its degrees of freedom, and the elements that count."""
    cov, mean = lazy_cov(belief), belief.mean
    if source is not None:
        cov = cov.mapped(carrying_jacobian(source, space, mean))
    known = present_in(space, x) & ~jnp.isinf(cov.limit_variances())
    x = jnp.where(jnp.isnan(x), jax.lax.stop_gradient(mean), x)
    error = jnp.where(known, space.subtract(mean.astype(x.dtype), x), 0).astype(mean.dtype)
    cov = cov.with_unbounded(None).masked(known)
    nees, pivots = normalised_square(error, cov, x.astype(mean.dtype))
    return error, safe_sqrt(cov.variances()), nees, jnp.sum(pivots & known), known


def normalised_square(
    error: Float[Array, " n"], cov: LazyCovariance, x: Float[Array, " size"]
) -> tuple[Float[Array, ""], Bool[Array, " n"]]:
    """The NEES of an error about the state `x`, and the pivots that make the covariance's rank."""
    L = cov.lower()
    whitened = matmul(invert_lower(L), error)
    rest = error - matmul(L, whitened)
    excluded = (diagonal(L) == 0) & is_excluded(rest, cov.variances() + error**2, x)
    return jnp.where(excluded.any(), jnp.inf, matmul(whitened, whitened)), diagonal(L) > 0


def is_excluded(error: Array, squares: Array, x: Array) -> Bool[Array, " n"]:
    """An error where the filter allows none is infinitely improbable, unless round-off explains it."""
    size = squares + (x**2 if x.shape == error.shape else total(x**2))
    return error**2 > round_off(error) * size

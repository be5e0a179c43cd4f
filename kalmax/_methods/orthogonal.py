"""A backward step that inverts nothing, so that a singular prediction does it no harm.

Each filtered state is `anchor + factor u + regressors d`, in a standard normal `u` and the unknowns `d`
of a flat prior. The square-root filter only ever mixes the columns of these. Followed as further rows,
one row's `(u, d)` therefore come out in terms of the next row's, and the backward pass stays in those
coordinates. See Park and Kailath (1995), and Gibbs (2011).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._linalg import (
    Spread,
    flushed_product,
    invert_lower,
    matmul,
    split_off,
    triangularise,
    with_infinities,
)
from .._model.beliefs import normals
from .._model.channel import Affine
from .._model.information import Augmented, Information, within
from .._model.spaces import AbstractSpace
from .forms import diffuse
from .forms.base import Linear
from .forms.scalars import decorrelate
from .round_off import negligible


class Coordinates(NamedTuple):
    """A belief about `(u, d)`."""

    mean: Float[Array, " k"]
    factor: Float[Array, "k k"]
    unknown: Float[Array, "k n"] | None


class Frame(NamedTuple):
    """One row's state, as `anchor + axes (u, d)`."""

    anchor: Float[Array, " size"]
    axes: Float[Array, "n k"]
    reached: Bool[Array, " n"] | None  # by unknown directions

    @staticmethod
    def of(terms: Augmented) -> "Frame":
        reached = None if terms.unknown is None else terms.unknown.reached
        return Frame(terms.anchor, _side_by_side(terms), reached)

    def point(self, space: AbstractSpace, at: Float[Array, " k"]) -> Float[Array, " size"]:
        return space.add(self.anchor, matmul(self.axes, at))

    def spread(self, belief: Coordinates) -> Spread:
        spread = Spread.of_columns(belief.factor).with_unbounded(belief.unknown).mapped(self.axes)
        if self.reached is None or spread.unbounded is None:
            return spread
        return spread.with_unbounded(within(self.reached, spread.unbounded))


class OrthogonalStep(NamedTuple):
    """`(u, d) = offset + gain (u', d') + noise e`, given the next row's and the data up to that row."""

    before: Frame
    after: Frame
    offset: Float[Array, " k"]
    gain: Float[Array, "k k"]
    noise: Float[Array, "k _"]
    filtered: Coordinates  # the next row's
    floor: Float[Array, " n"]  # see `round_off.negligible`
    predicted: Float[Array, " size"] | None  # where the space is curved

    def mean(self, space: AbstractSpace, later: Float[Array, " k"]) -> Float[Array, " k"]:
        """The mean at the row before, given a point at this one."""
        if self.predicted is not None:
            # The transition was linearised at the prediction, and two moves from there do not add up.
            (anchor, axes, _), n = self.after, len(self.floor)
            added = space.subtract(anchor, self.predicted) + matmul(axes, later)
            true = space.subtract(self.after.point(space, later), self.predicted)
            missed = matmul(invert_lower(axes[:, :n]), jnp.where(space._curved(n), true - added, 0))
            later += jnp.pad(missed, (0, len(later) - n))
        return self.offset + matmul(self.gain, later)

    def smooth(
        self, space: AbstractSpace, later: Coordinates
    ) -> tuple[Coordinates, Float[Array, "n n"]]:
        """The belief at the row before, and the covariance of this row's state with that one's."""
        carried = matmul(self.gain, later.factor)
        unknown = None if later.unknown is None else flushed_product(self.gain, later.unknown)
        factor = triangularise(jnp.concatenate([carried, self.noise], axis=1))
        earlier = Coordinates(self.mean(space, later.mean), factor, unknown)
        cross = matmul(matmul(self.after.axes, later.factor), matmul(self.before.axes, carried).T)
        left, right = self.after.spread(later).unbounded, self.before.spread(earlier).unbounded
        if left is not None and right is not None:
            cross = with_infinities(cross, left, right)
        return earlier, cross

    def draw(self, key: PRNGKeyArray, space: AbstractSpace, later: Float[Array, " k"]) -> Array:
        noise = matmul(self.noise, normals(key, self.noise.shape[1:], later.dtype))
        return self.mean(space, later) + noise


def as_terms(belief: Any) -> Augmented:
    if isinstance(belief, Information):
        return belief._terms()
    return Augmented(belief.mean, belief._spread().rooted().lower(), None)


def orthogonal_step(
    space: AbstractSpace,
    before: Augmented,
    points: tuple[Array, Array],
    move: Affine,
    reading: Linear,
    recentre: bool,
) -> tuple[Augmented, OrthogonalStep]:
    """Filter one row again, on the linear model that the method made of it.

    That is `x' = move.value + F (x - points[0]) + noise`, and a residual measured from `points[1]`.
    With `recentre`, the anchor is kept at the mean, as the method keeps its own.
    """
    start = before._replace(anchor=space.subtract(before.anchor, points[0]))
    move = move._replace(value=space.subtract(move.value, points[1]))
    after, back, floor = _with_coordinates(start, move, reading, recentre)
    after = after._replace(anchor=space.add(points[1], after.anchor))
    frames, predicted = (Frame.of(before), Frame.of(after)), None if space._is_flat() else points[1]
    return after, OrthogonalStep(*frames, *back, _filtered(after), floor, predicted)


@functools.partial(jax.jit, static_argnums=3)
def _with_coordinates(
    terms: Augmented, move: Affine, reading: Linear, recentre: bool
) -> tuple[Augmented, tuple[Array, Array, Array], Float[Array, " n"]]:
    """The next row's terms; the offset, gain and noise of the step back; and its floor."""
    n, dtype = len(terms.factor), terms.factor.dtype
    identity, zeros = jnp.eye(n, dtype=dtype), jnp.zeros((n, n), dtype)
    terms = diffuse.with_rows(terms, identity)
    if terms.unknown is not None:
        terms = diffuse.with_rows(terms, zeros, identity)
    terms = diffuse.moved(diffuse.folded(terms, n), move.slope)
    k = len(terms.anchor) - n
    noise = move.noise.columns() if reading.cross_cov is None else move.noise.lower()
    terms = terms._replace(
        anchor=terms.anchor + jnp.pad(move.value, (0, k)),
        factor=jnp.concatenate([terms.factor, jnp.pad(noise, ((0, k), (0, 0)))], axis=1),
    )
    terms = diffuse.conditioned(terms, reading, move.noise)[0]
    if recentre and (unknown := terms.unknown) is not None:
        centred = unknown._replace(evidence=unknown.evidence.recentred())
        terms = Augmented(terms.anchor + unknown.offset(), terms.factor, centred)
    factor, gain, rest = split_off(terms.factor[:n], terms.factor[n:])
    terms = terms._replace(factor=jnp.concatenate([factor, gain]))
    H, _, noises, _ = decorrelate(reading)
    back = terms.anchor[n:], _side_by_side(terms)[n:], rest
    return diffuse.first_rows(terms, n), back, negligible(H, noises, move.noise.variances())


def _side_by_side(terms: Augmented) -> Float[Array, "rows k"]:
    if terms.unknown is None:
        return terms.factor
    return jnp.concatenate([terms.factor, terms.unknown.regressors], axis=1)


def _filtered(terms: Augmented) -> Coordinates:
    n = len(terms.factor)
    identity = jnp.eye(n, dtype=terms.factor.dtype)
    if terms.unknown is None:
        return Coordinates(jnp.zeros_like(identity[0]), identity, None)
    evidence, zeros = terms.unknown.evidence, jnp.zeros_like(identity)
    factor = jnp.block([[identity, zeros], [zeros, evidence.factor]])
    unknown = jnp.concatenate([zeros, evidence.null])
    return Coordinates(jnp.pad(evidence.estimate, (n, 0)), factor, unknown)

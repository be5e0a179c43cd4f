"""A belief as a live filter's state: checked, and put in the method's own form."""

from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks.arrays import check_type
from .._compiler import backend
from .._distributions.belief import AbstractBelief, lazy_cov
from .._distributions.gaussian import Gaussian, gaussian, layout_of, stored_cov
from .._distributions.information import Information, information, may_be_flat
from .._distributions.mixture import Mixture
from .._engine.run import checked_belief, start_key
from .._failures.causes import Cause
from .._failures.status import Code, NumericalError, fail_unless, first_failure
from .._jax.trees import is_traced
from .._linalg import all_finite
from .._markers.markers import resolve
from .._mixture.runnalls import resized
from .step import StepFunction

# A Gaussian with more states than this is not written out as a matrix for a method that holds none.
_DENSE = 64


class Restart:
    """It is compiled at once for a Gaussian, and for beliefs like the prior or the filter's own.

    Any other kind of belief is compiled when it first comes.
    """

    def __init__(self, function: StepFunction, prior: AbstractBelief, size: int) -> None:
        self._function = function
        self._size = size  # of the covariance
        self._own = function.belief(*function.initial[:2])
        self._compiled: dict[Hashable, Callable[..., tuple[Array, ...]]] = {}
        usual = [self._own]
        if size <= _DENSE or isinstance(self._own, Gaussian):
            mean = np.zeros(function.outputs.mean.shape)
            usual.append(gaussian(mean, np.eye(size)))
        for belief in (*usual, prior):
            self._compiled_for(self._as_usual(belief))

    def __call__(self, belief: AbstractBelief, k: int, moves: bool) -> tuple[np.ndarray, ...]:
        """`reals`, `integers` and the mean, ahead of row `k`."""
        check_type(belief, AbstractBelief, "belief", "a belief such as a kalmax.Gaussian")
        if is_traced(belief):
            raise TypeError("A Live runs on the host, so reset it outside jit, vmap and grad.")
        belief = self._as_usual(belief)
        results = self._compiled_for(belief)(belief, np.array(k).astype(np.int32), np.array(moves))
        reals, integers, mean, code = map(np.asarray, results)
        if code == Cause.UNDETERMINED:
            raise ValueError(
                "This belief is flat, and only a Live whose model has a kalmax.Information prior, "
                'under form="information", can hold that. The filter is as it was.'
            )
        if code:
            cause = Cause(int(code))
            error = ValueError if cause is Cause.PRIOR else NumericalError
            raise error(f"Failed to reset: {cause.advice} The filter is as it was.")
        return reals, integers, mean

    def _compiled_for(self, belief: AbstractBelief) -> Callable[..., tuple[Array, ...]]:
        kind = _kind_of(belief)
        if kind not in self._compiled:
            with backend("xla"):
                lowered = jax.jit(self._state).lower(belief, np.int32(0), np.array(True))
            self._compiled[kind] = lowered.compile()
        return self._compiled[kind]

    def _as_usual(self, belief: AbstractBelief) -> AbstractBelief:
        """The same belief in the filter's precision, and if possible of a kind that is compiled."""
        belief = jax.tree.map(self._on_host, resolve(belief))
        if not isinstance(belief, Gaussian) or _kind_of(belief) in self._compiled:
            return belief
        if belief.mean.shape != self._function.outputs.mean.shape:
            return belief  # The trace refuses it.
        layout = layout_of(belief)
        stored = stored_cov(belief)
        own = layout_of(self._own) if isinstance(self._own, Gaussian) else None
        if layout in ("scalar", "diagonal") and (own or self._size <= _DENSE):
            return gaussian(belief.mean, np.diag(stored if stored.ndim else [stored] * self._size))
        if layout not in ("factor", "lower", "ud") or layout == own == "ud":
            return belief
        factor = stored[0] * np.sqrt(stored[1]) if layout == "ud" else stored
        if own in ("factor", "lower"):
            return gaussian(belief.mean, _triangular(factor), own)
        # Multiplying a factor out would lose the digits that the UD form is there to keep.
        return belief if own == "ud" else gaussian(belief.mean, factor @ factor.T)

    def _on_host(self, leaf: Array | np.ndarray) -> np.ndarray:
        array = np.asarray(leaf)
        with np.errstate(over="ignore"):  # An infinity is refused later.
            return array.astype(self._function.dtype) if array.dtype.kind == "f" else array

    def _state(self, belief: AbstractBelief, k: Array, moves: Array) -> tuple[Array, ...]:
        function = self._function
        run = function.run
        shape = function.outputs.mean.shape
        if belief.mean.shape != shape:
            raise ValueError(
                f"belief must be one belief with a mean of shape {shape}; got {belief.mean.shape}."
            )
        run.algorithm.check(run.model, belief)
        belief, invalid = checked_belief(run.model, belief, function.dtype)
        undetermined = 0
        if isinstance(self._own, Information):
            belief, undetermined = _as_flat_as(self._own, belief)
        belief, code = run.algorithm.start(run.model, belief, start_key(run.key))
        if type(self._own) is Mixture:  # The prior settled the number of places.
            assert isinstance(belief, Mixture)
            belief = resized(run.algorithm.kalman.form, belief, len(self._own.log_weights))
        if _shapes(belief) != _shapes(self._own):
            raise ValueError(
                "This belief does not fit the state that the filter was compiled for: it has another "
                "number of components, or other parts. Make a new Live with it as the prior."
            )
        code = jnp.int32(first_failure(invalid, undetermined, code))
        return *function.traced_state_of(belief, k, moves), belief.mean, code


def _as_flat_as(own: Information, belief: AbstractBelief) -> tuple[AbstractBelief, Code]:
    """The information form has room for unknown directions only if its prior may have had some."""
    if may_be_flat(own) == may_be_flat(belief):
        return belief, 0
    cov = lazy_cov(belief)
    known = gaussian(belief.mean, cov.lower(), "lower")
    if may_be_flat(belief):
        return known, fail_unless(all_finite(cov.limit_variances()), Cause.UNDETERMINED)
    zeros = jnp.zeros((cov.size, cov.size), cov.dtype)
    return information(known, zeros, zeros), 0  # The method works the matrix out again.


def _shapes(belief: AbstractBelief) -> tuple[tuple[int, ...], ...]:
    return tuple(np.shape(leaf) for leaf in jax.tree.leaves(belief))


def _kind_of(belief: AbstractBelief) -> Hashable:
    return jax.tree.structure(belief), _shapes(belief)


def _triangular(factor: np.ndarray) -> np.ndarray:
    """A square, lower triangular factor of the same covariance, with no negative diagonal."""
    padded = np.pad(factor, ((0, 0), (0, max(len(factor) - factor.shape[1], 0))))
    lower = np.linalg.qr(padded.T).R.T
    return np.where(lower.diagonal() < 0, -lower, lower)

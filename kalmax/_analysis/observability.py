"""What the sensors can and cannot see."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from .._checks.arrays import Numbers, as_floats
from .._display.tables import Report
from .._engine.compiled import compiled
from .._failures.causes import Cause
from .._failures.status import (
    AbstractResult,
    fail_unless,
    first_failure,
    raise_if_failed,
    status_of,
)
from .._inference.online import as_step, settled_step
from .._jax.captions import Caption
from .._jax.loops import fold
from .._linalg import all_finite, gram, matmul
from .._markers.markers import resolve
from .._model.model import Model, labels_of, require_model
from .._model.values import Step
from .._spaces.labels import Names
from .innovations import is_one_run
from .transition_matrix import is_continuous, refuse_per_row, system_at, without_inputs


class Observability(Report, AbstractResult):
    """A model's observability at one state. It prints as a report.

    The properties make decisions about rank on the host, so read them outside `jit`.

    Attributes:
        gramian: `O' O` for the observability matrix `O = [H; H F; ...; H F^(n-1)]`. It is differentiable.
    """

    gramian: Float[Array, "n n"]
    _F: Float[Array, "n n"]
    _H: Float[Array, "m n"]
    _continuous: bool = eqx.field(static=True)
    _names: Names = eqx.field(static=True)

    @property
    def unobservable(self) -> Float[np.ndarray, "count n"]:
        """Unit vectors, one a row, that span the directions which no reading ever reveals."""
        return self._unseen()[0]

    @property
    def undetectable(self) -> Float[np.ndarray, "count n"]:
        """The same for those of them that do not decay, so that no filter's error settles."""
        return self._unseen()[1]

    @property
    def rank(self) -> int:
        """The number of directions that can be seen."""
        return len(self._F) - len(self.unobservable)

    @property
    def observable(self) -> bool:
        """Whether every direction can be seen."""
        return not len(self.unobservable)

    @property
    def detectable(self) -> bool:
        """Whether every direction that cannot be seen decays."""
        return not len(self.undetectable)

    def _parts(self) -> list[str] | None:
        if not is_one_run(self) or not self.ok:
            return None
        lines = [f"{self.rank} of {len(self._F)} directions can be seen."]
        hidden = {"Not seen": self.unobservable, "Not seen, and not decaying": self.undetectable}
        for label, directions in hidden.items():
            if len(directions):
                words = (_in_words(direction, self._names) for direction in directions)
                lines.append(f"{label}: {'; '.join(words)}")
        return lines

    def _unseen(self) -> tuple[np.ndarray, np.ndarray]:
        tolerance = float(jnp.finfo(self._F.dtype).eps) ** 0.625
        F, H = np.asarray(self._F, float), np.asarray(self._H, float)
        # Only the change matters, and a short step would otherwise hide it beside the identity.
        A = F if self._continuous else F - np.eye(len(F))
        scales = _influence(A, H)
        A, H = A * scales[:, None] / scales, H / scales
        basis = _null_space(H / np.maximum(np.abs(H).max(axis=1, keepdims=True), 1e-300), tolerance)
        while basis.size:  # Keep what the dynamics never carry into view.
            leaving = A @ basis - basis @ (basis.T @ A @ basis)
            staying = _null_space(leaving, tolerance * np.abs(A).max())
            if staying.shape[1] == basis.shape[1]:
                break
            basis = basis @ staying
        lasting = basis
        if basis.size:
            # Round-off moves a repeated eigenvalue by far more than it moves a single one.
            inner, error = basis.T @ A @ basis, tolerance * np.abs(A).max()
            margin = error + (error * np.abs(inner).max()) ** 0.5

            def lasts(real: float, imaginary: float) -> bool:
                growth = real if self._continuous else abs(complex(1 + real, imaginary)) - 1
                return growth >= -margin

            _, axes, count = scipy.linalg.schur(inner, sort=lasts)  # pyright: ignore[reportAssignmentType]
            lasting = basis @ axes[:, :count]
        return _readable(basis, scales, tolerance), _readable(lasting, scales, tolerance)


def _influence(A: np.ndarray, H: np.ndarray) -> np.ndarray:
    """How strongly each element first reaches a reading. Scaling by it takes the units out."""
    rate = np.abs(np.linalg.eigvals(np.abs(A))).max() or 1
    reach, scales = np.abs(H), np.zeros(len(A))
    reach = reach / np.maximum(reach.max(axis=1, keepdims=True), 1e-300)
    for _ in A:
        scales = np.where(scales > 0, scales, reach.max(axis=0))
        reach = reach @ np.abs(A) / rate
    return np.where(scales > 0, scales, 1)


def _null_space(M: np.ndarray, tolerance: float) -> np.ndarray:
    _, sizes, directions = np.linalg.svd(M)
    return directions[np.sum(sizes > tolerance) :].T


def _readable(basis: np.ndarray, scales: np.ndarray, tolerance: float) -> np.ndarray:
    """Unit vectors with the same span, each with an element that the others lack."""
    if not basis.size:
        return basis.T
    pivots = np.sort(scipy.linalg.qr(basis.T, pivoting=True)[-1][: basis.shape[1]])
    rows = np.linalg.solve(basis[pivots].T, basis.T)
    rows = np.where(np.abs(rows) > tolerance, rows, 0) / scales
    signs = np.sign(rows[np.arange(len(rows)), np.argmax(rows != 0, axis=1)])
    return signs[:, None] * rows / np.linalg.norm(rows, axis=1, keepdims=True) + 0.0


def _in_words(direction: np.ndarray, names: Names) -> str:
    pairs = zip(direction, names, strict=True)
    terms = (name if w == 1 else f"{w:.3g} {name}" for w, name in pairs if w)
    return " + ".join(terms).replace("+ -", "- ")


def observability(
    model: Model, *, state: Numbers | None = None, step: Step | None = None, throw: bool = True
) -> Observability:
    """Find the directions that the sensors cannot see, and whether those decay.

    A nonlinear model is linearised at one state. That misses what only motion reveals, such as the
    range in bearings-only tracking; `covariance_analysis` follows the whole path.

    Args:
        model: The model, without any `PerRow`.
        state: Where to linearise; by default the prior's mean.
        step: The step to linearise at. Without one, an SDE is judged in continuous time.
        throw: As in `filter`.

    Returns:
        The `rank`, and the directions that are `unobservable` and `undetectable`. It prints as a report.

    Examples:
        A speedometer says nothing of position:

        >>> import kalmax as kx
        >>> dynamics = kx.LinearDynamics([[1, 1], [0, 1]], 1)
        >>> model = kx.Model(kx.Gaussian([0, 0], 1), dynamics, kx.LinearSensor([[0, 1]], 1))
        >>> print(kx.observability(model))
        1 of 2 directions can be seen.
        Not seen: x[0]
        Not seen, and not decaying: x[0]

    References:
        Kailath (1980). Linear Systems. Prentice-Hall.
    """
    require_model(model)
    refuse_per_row(model, "observability")
    state = None if state is None else as_floats(state, "state").reshape(-1)
    step, continuous = as_step(step), is_continuous(model.dynamics, step)
    result = _observe(without_inputs(model), state, step, continuous)
    return raise_if_failed(result, result.status, throw)


@compiled
def _observe(model: Model, state: Array | None, step: Step, continuous: bool) -> Observability:
    model = resolve(model)
    x = model.prior.mean if state is None else state
    if x.shape != model.prior.mean.shape:
        raise ValueError(f"state must have shape {model.prior.mean.shape}; got {x.shape}.")
    (F, _, H, _, _), code = system_at(model, x, settled_step(step, x.dtype), continuous)
    blocks = fold(lambda block, _: (matmul(block, F), block), H, jnp.arange(len(F)))[1]
    status = status_of(first_failure(code, fail_unless(all_finite(F, H), Cause.NOT_FINITE)))
    labels = labels_of(model)
    names = Caption(labels.captions(labels.tangent_labels(len(F))))
    return Observability(status, gram(blocks.reshape(-1, len(F)).T), F, H, continuous, names)

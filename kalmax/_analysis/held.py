"""Whether a logger held each reading, and wrote it again until the next fix. It runs on the host.

A result keeps innovations, and not readings. But while a reading is held, its innovation changes only
because the prediction does: `r_k - r_(k-1) = -H (m_k - m_(k-1))`. So a robust regression on the change
in the predicted mean leaves next to nothing at a repeat, and a jump at each fresh reading.
"""

import numpy as np
from jaxtyping import Float

# The readings that are looked at, and the longest state that is worth a regression.
_MOST_READINGS = 3000
_MOST_STATES = 64
# `H` may vary, so each block has its own, from so many readings for each element of the state.
_BLOCK = 10
_REFITS = 8
# At least half of a held sensor's readings are repeats, so this quantile falls on one.
_AMONG_REPEATS = 0.35
# What is left at a repeat is below the root mean square by this factor.
_CONTRAST = 20
# A fresh reading jumps by at least this share of it.
_LEAST_JUMP = 0.1
# A coarse sensor repeats itself too, but by chance. A logger's runs are many, and mostly alike.
_FEWEST_RUNS = 8
_ALIKE = 0.7


def hold_length(
    innovation: Float[np.ndarray, "T m"], predicted: Float[np.ndarray, "T size"]
) -> int:
    """The usual number of times that each value is written, in the element with the most; or 1."""
    known = np.isfinite(predicted).all(axis=1)
    size = predicted.shape[1]
    block = _BLOCK * max(size, 4)
    longest = 1
    for column in innovation.T if size <= _MOST_STATES else ():
        rows = np.flatnonzero(known & np.isfinite(column))[:_MOST_READINGS]
        blocks = (len(rows) - 1) // block
        if blocks < 1:
            continue
        rows = rows[: blocks * block + 1]
        changes = np.diff(column[rows].astype(float)).reshape(blocks, block, 1)
        moves = np.diff(predicted[rows].astype(float), axis=0).reshape(blocks, block, size)
        longest = max(longest, _run_length(_unexplained(changes, moves).ravel()))
    return longest


def _unexplained(
    y: Float[np.ndarray, "blocks rows 1"], X: Float[np.ndarray, "blocks rows size"]
) -> Float[np.ndarray, "blocks rows 1"]:
    """The sizes of the residuals of least trimmed squares: a fit to the half that fit best."""
    X = X / (np.abs(X).max(axis=1, keepdims=True) + np.finfo(float).tiny)
    # Where only half of the rows are repeats, the search needs a start among them.
    even = np.arange(y.shape[1])[:, None] % 2 == 0
    chosen = np.stack([np.ones_like(even), even, ~even])[:, None] * np.ones_like(y)
    left = chosen
    for _ in range(_REFITS):
        left = np.abs(y - X @ (np.linalg.pinv(chosen * X) @ (chosen * y)))
        chosen = left <= np.median(left, axis=2, keepdims=True)
    best = np.quantile(left, _AMONG_REPEATS, axis=2, keepdims=True).argmin(axis=0)
    return np.take_along_axis(left, best[None], axis=0)[0]


def _run_length(left: Float[np.ndarray, " rows"]) -> int:
    small = np.quantile(left, _AMONG_REPEATS)
    large = np.sqrt(np.mean(left**2))
    if not _CONTRAST * small < large:
        return 1
    fresh = left > max(np.sqrt(small * large), large * _LEAST_JUMP)
    runs = np.diff(np.flatnonzero(fresh))
    if len(runs) < _FEWEST_RUNS:
        return 1
    usual = int(np.median(runs))
    alike = (runs > 1) & (np.abs(runs - usual) <= max(1, usual / 5))
    return usual if alike.mean() >= _ALIKE else 1

"""What `inflate` gives back."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._display.tables import Report, Table
from .._failures.status import AbstractResult
from .._jax.host import on_host
from .._jax.trees import is_traced
from .._model.model import PerSensor
from .wild import wild_doubts

# A variance ratio below this is right.
SETTLED = 1.2
# With fewer degrees of freedom, which some fifty readings give, a ratio of 2 would pass unseen.
_LEAST_DEGREES = 10
_LISTED = 6


class Evidence(NamedTuple):
    """One entry for each group of elements that share a factor, with the states first."""

    factor: Float[Array, " groups"]
    before: Float[Array, " groups"]  # the variance ratio under the first model
    after: Float[Array, " groups"]
    degrees: Float[Array, " groups"]  # NaN for a state that no reading corrects
    window: Float[Array, " groups"]
    noisy: Bool[Array, " groups"]  # whether there is a noise to scale
    unsettled: Bool[Array, " groups"]
    locked_out: Bool[Array, " groups"]  # whether the gate rejected most readings
    untuned: Bool[Array, " groups"]  # whether single innovations were far too large at first


class Inflation(Report, AbstractResult):
    """A model whose noises allow for errors that are correlated in time. It prints as a report.

    Attributes:
        model: The `Model` with its noises scaled.
        process: The factor on the variance of the process noise in each element of the state.
        sensor: The same for each element of a reading; a dict for named sensors.
        passes: The number of times that the log was filtered.
    """

    model: Any  # a `Model`; a type checker could not tell that its dynamics have an `F`
    process: Float[Array, " n"]
    sensor: PerSensor
    passes: Int[Array, ""]
    _evidence: Evidence
    _labels: tuple[str, ...] = eqx.field(static=True)
    _wild: Int[Array, " sensors"] | None = None  # the readings that were left out

    _repr_shown: ClassVar[tuple[str, ...]] = ("status", "process", "sensor")

    @property
    def settled(self) -> bool:
        """Whether the scaled model's innovations and corrections are no larger than it says."""
        return bool(self.ok) and not np.any(self._evidence.unsettled)

    @property
    def enough_data(self) -> bool:
        """Whether each sensor has readings over enough windows for its factors to mean much."""
        return bool(self.ok) and not np.any(np.asarray(self._evidence.degrees) < _LEAST_DEGREES)

    def _doubts(self) -> list[str]:
        found, doubts = on_host(self._evidence), []

        def add(groups: Array, text: str) -> None:
            labels = [label for label, chosen in zip(self._labels, groups, strict=True) if chosen]
            more = f" and {len(labels) - _LISTED} more" if len(labels) > _LISTED else ""
            if labels:
                doubts.append(text.format(", ".join(labels[:_LISTED]) + more))

        add(
            found.unsettled & found.noisy,
            "It did not settle for {}, so the covariance is still too small. Raise any limit; or "
            "else the model is wrong in more than its noises.",
        )
        add(
            found.unsettled & ~found.noisy,
            "It did not settle for {}, where there is no noise to scale. Give the model some.",
        )
        add(
            found.degrees < _LEAST_DEGREES,
            "There is too little data for {}. Give more logs or a shorter window, or pool elements "
            "with groups=.",
        )
        add(
            found.locked_out,
            "The gate rejected most readings of {}, so all of them were used. Fit the noises first.",
        )
        add(
            found.untuned,
            "The first model was far from fitting {}, so the wrong noises may have been raised, at a "
            "cost in accuracy. Fit the noises first.",
        )
        return doubts + wild_doubts(self.model, self._wild)

    def _parts(self) -> list[str | Table] | None:
        if is_traced(self) or self.passes.ndim:
            return None
        if not self.ok:
            return [f"Nothing was inflated. {self.status}"]
        found, rows = on_host(self._evidence), []
        for i, label in enumerate(self._labels):
            figures = found.factor[i], found.before[i], found.after[i], found.window[i]
            factor, *rest = ("-" if np.isnan(x) else f"{x:.3g}" for x in figures)
            rows.append([label, factor if found.noisy[i] else "no noise", *rest])
        passes = f"{self.passes} pass{'es' if self.passes > 1 else ''}"
        opening = f"Inflation {'settled' if self.settled else 'did not settle'} in {passes}."
        if np.all(found.factor == 1):
            opening += " Nothing was scaled."
        key = (
            "A factor multiplies a noise's variance. A ratio is a variance over the filter's claim."
        )
        table = Table(["", "factor", "ratio before", "ratio after", "window"], rows)
        return [opening, key, "", table, *self._doubts()]


def doubts_about(inflation: Inflation) -> list[str]:
    """A sentence for each reason not to trust it."""
    return inflation._doubts()

"""What a fit's report says of errors that last: whether it has them, and what was done."""

import functools
import textwrap
import weakref
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._engine.method import AbstractMethod
from .._inference.sequences import Sequences
from .._long_run.choice import Finding, long_run_test, streams_of
from .._long_run.survey import survey
from .._long_run.wild import wild_doubts
from .._model.model import Model, sensor_label, sensors_of, with_gates

_WIDTH = 96
_UNTESTED = "Check the model with kalmax.innovation_tests."


class Choice(NamedTuple):
    """Which window the long-run fit used, and why. It is all numbers, so that it can be saved."""

    window: Float[Array, ""]  # 0 if the likelihood's values were kept
    sensor: Int[Array, ""]  # the one whose test decided; -1 if the window was given, or none did
    tested: Float[Array, ""]  # the window of that test
    ratio: Float[Array, ""]
    wild: Int[Array, " sensors"]  # the readings that were left out
    remaining: Float[Array, ""]  # the tuned model's long-run ratio, if that is too large; or 1

    @staticmethod
    def of(
        model: Model,
        window: float | None,
        finding: Finding | None,
        wild: Mapping[str, int],
        remaining: float = 1.0,
    ) -> "Choice":
        names = list(sensors_of(model))
        counts = np.array([wild.get(name, 0) for name in names], np.int32)
        sensor = np.int32(-1 if finding is None else names.index(finding.sensor))
        tested = np.float64(0 if finding is None else finding.window)
        ratio = np.float64(1 if finding is None else finding.ratio)
        return Choice(np.float64(window or 0), sensor, tested, ratio, counts, np.float64(remaining))  # pyright: ignore

    def explained(self, model: Model) -> list[str]:
        names = list(sensors_of(model))
        if self.sensor < 0 and self.window:
            text = f"Long-run fit over windows of {self.window:.3g}, as given."
        elif self.sensor < 0:
            text = "The likelihood's values were kept: too few innovations could be tested."
        elif self.window:
            finding = Finding(names[self.sensor], float(self.tested), float(self.ratio), True)
            text = (
                f"Long-run fit over windows of {self.window:.3g}, the duration over the root of the "
                f"number of readings. Under the likelihood's values, {_fault(model, finding)}."
            )
        else:
            text = (
                "The likelihood's values were kept, since their innovations pass the long-run test "
                f"over windows of {self.tested:.3g}."
            )
        texts = [text, *wild_doubts(model, self.wild)]
        if self.remaining > 1:
            texts.append(
                "Some errors outlast the window: long sums of the innovations still have "
                f"{self.remaining:.3g} times the variance that the filter claims, so its covariance "
                "is too small. Give a longer window=, or go on with kalmax.inflate."
            )
        return [textwrap.fill(each, _WIDTH) for each in texts]


def _fault(model: Model, finding: Finding) -> str:
    return (
        f"the innovations of {sensor_label(model, finding.sensor)}, summed over windows of "
        f"{finding.window:.3g}, have {finding.ratio:.3g} times the variance of white ones"
    )


class InnovationCheck:
    """The long-run test of a likelihood fit. It waits to be read, since it must compile a filter."""

    def __init__(self, model: Model, method: AbstractMethod | None, data: Sequences) -> None:
        self.model = with_gates(model, lambda gate: None)  # The data lack what those rejected.
        self.method = method
        self.data = data

    @functools.cached_property
    def verdict(self) -> str:
        streams = streams_of(self.model, self.data)
        if not any(stream.is_long_enough for stream in streams.values()):
            return "There are too few readings to test for errors that last."
        found, status = survey(self.model, self.method, self.data)
        finding = long_run_test(streams, found.innovations) if status.ok else None
        if finding is None:
            return _UNTESTED
        if not finding.faulty:
            return "The innovations pass the long-run test."
        fault = _fault(self.model, finding)
        return textwrap.fill(
            f"Errors seem to last: {fault}. Values that predict the next reading best may then "
            'estimate the state poorly. Fit again with loss="long_run".',
            _WIDTH,
        )


# A check holds the data, so it stays out of the `Fit`, which is saved, mapped and passed to `jit`.
# It lives for as long as that fit's `loss` does.
_checks: dict[int, InnovationCheck] = {}


def keep_check(loss: Array, check: InnovationCheck) -> None:
    _checks[id(loss)] = check
    weakref.finalize(loss, _checks.pop, id(loss), None)


def verdict_on(loss: Array) -> str:
    """For the fit that has this very `loss`."""
    check = _checks.get(id(loss))
    return _UNTESTED if check is None else check.verdict

"""What XLA makes of a self-test's rows, and how far round-off can move that."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._compiler.c_interpreter import interpret, most_sets
from .._failures.causes import Cause
from .._failures.status import NumericalError
from .firmware import Fields, Firmware
from .rows import OWN_ROWS, Row

# Runs whose numbers are nudged at every row show how much round-off can grow.
_NUDGED_RUNS = 8
_NUDGES_OF_A_PROBE = 4  # from each of those runs
# A value may be out by so many times their spread, and so many units in the last place.
_MARGIN = 16
_ULPS = 256


class Probe(NamedTuple):
    """One row that is tried on a copy of the filter."""

    row: Row
    from_prior: bool = False  # or else from the end of the log
    shift: Float[np.ndarray, " size"] | None = None  # added to the mean beforehand


class Check(NamedTuple):
    """A row, and what must come of it."""

    probe: Probe
    cause: int
    expected: Float[np.ndarray, " k"]  # as `values_of` gives them
    slack: Float[np.ndarray, " k"]


class Reference:
    """The filter on XLA, run through a log.

    Attributes:
        checks: One for each row of the log.
        end: The fields after the last.
    """

    def __init__(self, firmware: Firmware, log: list[Row]) -> None:
        self.firmware = firmware
        self._step = jax.jit(firmware.step)
        self._rng = np.random.default_rng(0)
        self._eps = np.finfo(firmware.function.dtype).eps
        states = [firmware.initial]
        for k, row in enumerate(log):
            fields, cause = self.step(states[-1], row)
            if cause:
                advice = Cause(cause).advice
                raise NumericalError(f"The self-test fails at row {k}: {advice} {OWN_ROWS}")
            states.append(fields)
        self.end = states[-1]
        self.checks: list[Check] = []
        self._nudged_ends = [firmware.initial] * _NUDGED_RUNS
        all_errors = self._rounding_errors(states[:-1], log)
        for row, exact, errors in zip(log, states[1:], all_errors, strict=True):
            runs = (self._nudged_step(fields, row) for fields in self._nudged_ends)
            others = [exact if failed else fields for fields, failed in runs]
            self.checks.append(_widened(self._check(Probe(row), 0, exact, others), errors))
            self._nudged_ends = list(map(self._with_error, others, errors))

    def step(self, fields: Fields, row: Row) -> tuple[Fields, int]:
        """As the C does it: a failure changes nothing."""
        with jax.enable_x64(True):
            after, code = self._step(fields, np.float64(row.t), row.u, row.y)
        cause = int(code)
        return fields if cause else Fields(*map(np.asarray, after)), cause

    def start_of(self, probe: Probe, end: Fields | None = None) -> Fields:
        fields = self.firmware.initial if probe.from_prior else end or self.end
        if probe.shift is None:
            return fields
        with np.errstate(all="ignore"):
            mean = np.where(probe.shift == 0, fields.mean, fields.mean + probe.shift)
        return fields._replace(mean=mean)

    def check_of(self, probe: Probe) -> Check | None:
        """None if round-off could change whether it fails, or which elements it uses."""
        fields, cause = self.step(self.start_of(probe), probe.row)
        others = []
        for end in self._nudged_ends * _NUDGES_OF_A_PROBE:
            other, other_cause = self._nudged_step(self.start_of(probe, end), probe.row)
            if other_cause != cause or not np.array_equal(other.used, fields.used):
                return None
            others.append(other)
        return self._check(probe, cause, fields, others)

    def allowing_for_rounding(self, checks: list[Check]) -> list[Check]:
        """With slack for the rounding within each probe's own step."""
        probes = [check.probe for check in checks]
        errors = self._rounding_errors(list(map(self.start_of, probes)), [x.row for x in probes])
        return list(map(_widened, checks, errors))

    def _rounding_errors(self, starts: list[Fields], rows: list[Row]) -> Iterator[list[Fields]]:
        """For each row, draws of what rounding within the step does to the fields.

        Nudging the state does not show it all: `P + Q` loses the same digits of `Q` for any `P` nearby.
        """
        schedule = self.firmware.schedule
        batch = max(most_sets(schedule) // _NUDGED_RUNS, 1)
        for first in range(0, len(rows), batch):
            columns = as_columns(starts[first : first + batch], rows[first : first + batch])
            columns = [np.repeat(column, _NUDGED_RUNS, axis=0) for column in columns]
            plain = interpret(schedule, columns).results
            rounded = interpret(schedule, columns, self._rng).results
            succeeds = (plain[-1] == 0) & (rounded[-1] == 0)
            errors = [_difference(a, b) * succeeds for a, b in zip(rounded, plain, strict=True)]
            draws = [Fields(*fields) for fields in zip(*errors[:-1], strict=True)]
            for i in range(0, len(draws), _NUDGED_RUNS):
                yield draws[i : i + _NUDGED_RUNS]

    def _with_error(self, fields: Fields, error: Fields) -> Fields:
        members = (*self.firmware.held, "reals")
        return fields._replace(**{x: getattr(fields, x) + getattr(error, x) for x in members})

    def _nudged_step(self, fields: Fields, row: Row) -> tuple[Fields, int]:
        state = {x: self._nudged(getattr(fields, x)) for x in (*self.firmware.held, "reals")}
        u = np.where(row.u == np.rint(row.u), row.u, self._nudged(row.u))  # It may be an index.
        return self.step(fields._replace(**state), Row(row.t, u, self._nudged(row.y)))

    def _nudged(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return x * (1 + self._eps * self._rng.integers(-2, 3, x.shape)).astype(x.dtype)

    def _check(self, probe: Probe, cause: int, fields: Fields, others: list[Fields]) -> Check:
        expected = values_of(fields)
        spread = np.zeros_like(expected)
        with np.errstate(all="ignore"):
            for other in others:
                spread = np.fmax(spread, abs(values_of(other) - expected))
            slack = _MARGIN * spread + _ULPS * self._eps * _scales_of(fields)
            return Check(probe, cause, expected, slack.astype(expected.dtype))


def _widened(check: Check, errors: list[Fields]) -> Check:
    largest = np.max([abs(values_of(error)) for error in errors], axis=0)
    with np.errstate(over="ignore"):
        return check._replace(slack=check.slack + _MARGIN * largest)


def _difference(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Zero for integers and flags, and where it is not finite."""
    if a.dtype.kind != "f":
        return np.zeros_like(a)
    with np.errstate(all="ignore"):
        return np.nan_to_num(a - b, posinf=0, neginf=0)


def as_columns(starts: list[Fields], rows: list[Row]) -> list[np.ndarray]:
    """The arguments of the firmware's graph, with one entry for each row."""
    arguments = ((*start, *row) for start, row in zip(starts, rows, strict=True))
    return [np.array(column) for column in zip(*arguments, strict=True)]


def values_of(fields: Fields) -> Float[np.ndarray, " k"]:
    """The mean, the upper triangle of the covariance, the log-likelihood, `nis` and `used`."""
    n = math.isqrt(fields.cov.size)
    triangle = fields.cov.reshape(n, n)[np.triu_indices(n)]
    parts = [fields.mean, triangle, fields.row_log_likelihood, fields.nis, fields.used]
    return np.hstack(parts).astype(fields.mean.dtype)


def deviations_of(fields: Fields) -> Float[np.ndarray, " n"]:
    """Zero where they are not finite."""
    variances = fields.cov[:: math.isqrt(fields.cov.size) + 1]
    return np.sqrt(np.nan_to_num(abs(variances), posinf=0))


def _scales_of(fields: Fields) -> Float[np.ndarray, " k"]:
    """The size of the terms that each value may be a sum of, even if it is near zero itself."""
    deviations = deviations_of(fields)
    floors = fields._replace(
        mean=np.full_like(fields.mean, deviations.min()),
        cov=np.outer(deviations, deviations) * ~np.eye(len(deviations), dtype=bool),
        row_log_likelihood=1,
        nis=np.ones_like(fields.nis),
        used=np.zeros_like(fields.used),
    )
    return np.nan_to_num(abs(values_of(fields)), posinf=0) + values_of(floors)

"""Chooses the rows that a self-test tries after its log, so that they reach all of the C.

Many are drawn at random. A greedy cover keeps a few that between them set and clear each flag, make
each number other than zero, and make each term count in its sum.
"""

from collections.abc import Iterator

import numpy as np

from .._compiler.c_interpreter import interpret, most_sets
from .._failures.causes import Cause
from .firmware import Fields
from .gate_probes import SensorSearch
from .reference import Check, Probe, Reference, as_columns, deviations_of, values_of
from .rows import Row

_MOST_DRAWN = 1024
_MOST_KEPT = 64
_MOST_TRIED = 256
_OTHER_ROUNDINGS = 3
# Round-off itself decides these, so another compiler may rightly decide otherwise.
_FICKLE = (Cause.ROUND_OFF, Cause.SINGULAR, Cause.INDEFINITE)


def probe_checks(reference: Reference, log: list[Row]) -> list[Check]:
    """Both sides of each gate, a silent row, the prior itself, and then whatever adds coverage."""
    usual = _next_row(log)
    sensors = [SensorSearch(reference, i, usual) for i in range(reference.end.nis.size)]
    usual = usual._replace(y=np.concatenate([sensor.centre for sensor in sensors]))
    checks = [check for sensor in sensors for check in sensor.gate_checks()]
    silent = Probe(usual._replace(y=np.full_like(usual.y, np.nan)))
    prior = Probe(usual._replace(t=np.nan), from_prior=True)  # A failure leaves it to be seen.
    checks += filter(None, map(reference.check_of, (silent, prior)))

    rng = np.random.default_rng(0)
    count = min(most_sets(reference.firmware.schedule), _MOST_DRAWN)
    drawn = [_drawn(rng, reference, sensors, usual) for _ in range(count)]
    checks += _covering(reference, [*_faulty(reference, usual), *drawn])
    return reference.allowing_for_rounding(checks)


def _next_row(log: list[Row]) -> Row:
    """One like the last, with the latest reading of each element, or else zero."""
    y = np.zeros_like(log[0].y)
    for row in log:
        y = np.where(np.isnan(row.y), y, row.y)
    times = np.unique([row.t for row in log])
    dt = times[-1] - times[-2] if len(times) > 1 else 1.0
    return Row(log[-1].t + dt, log[-1].u, y)


def _faulty(reference: Reference, usual: Row) -> Iterator[Probe]:
    """Rows with one fault each, so that no check hides another."""
    last = float(reference.end.t)
    largest = np.finfo(usual.y.dtype).max
    for t in np.inf, last - (usual.t - last), np.nextafter(last, -np.inf):
        yield Probe(usual._replace(t=t))
    for y in _each_set(usual.y, np.inf, -np.inf, largest / 4, largest**0.4):
        yield Probe(usual._replace(y=y))
    for u in _each_set(usual.u, np.nan, np.inf, 0.5, 2, -1, largest**0.4):
        yield Probe(usual._replace(u=u))
    for shift in _each_set(np.zeros_like(reference.end.mean), np.nan, 1, largest**0.4):
        yield Probe(usual, shift=shift)


def _each_set(vector: np.ndarray, *values: float) -> Iterator[np.ndarray]:
    """Copies with one element set to one of these. A long vector has only some of them set."""
    for index in range(0, len(vector), len(vector) // 32 + 1):
        for value in values:
            changed = vector.copy()
            changed[index] = value
            yield changed


def _drawn(
    rng: np.random.Generator, reference: Reference, sensors: list[SensorSearch], usual: Row
) -> Probe:
    """A row in which the time, inputs, readings, gaps and state may each be far from usual."""
    firmware = reference.firmware

    def noise(size: int, *scales: float) -> np.ndarray:
        return rng.choice(scales) * rng.normal(size=size)

    from_prior = rng.random() < 0.1
    start = firmware.initial if from_prior else reference.end
    stretch = rng.choice([0, 1, 10 ** rng.uniform(-0.5, 2)], p=[0.05, 0.25, 0.7])
    t = float(start.t) + (usual.t - float(reference.end.t)) * stretch

    u = usual.u.copy()
    for slot in firmware.function.inputs:
        if slot.is_real:
            u[slot.span] *= 1 + noise(slot.size, 0, 0.1, 1)
            u[slot.span] += noise(slot.size, 0, 0.1, 1, 10)
        else:
            stop = 2 if slot.dtype == bool else rng.choice([2, 8, 64])
            u[slot.span] = rng.integers(0, stop, slot.size)

    y = usual.y.copy()
    for sensor in sensors:
        reading = y[sensor.slot.span]
        if not sensor.curved:
            reading += sensor.deviations * noise(len(reading), 1, 1, 1, 5, 50)
            reading[rng.random(len(reading)) < rng.choice([0, 0, 0.4])] = np.nan
        if rng.random() < 0.2:
            reading[:] = np.nan

    shift = None
    if "mean" in firmware.held and rng.random() < 0.6:
        size = start.mean.size
        shift = noise(size, 0, 1, 10, 100) * (rng.random(size) < 0.5)
        shift += noise(size, 1, 3) * deviations_of(start).min()
        shift = shift.astype(start.mean.dtype)
    return Probe(Row(t, u, y), from_prior, shift)


def _covering(reference: Reference, probes: list[Probe]) -> Iterator[Check]:
    """Each time, the probe that adds the most events, if its result is beyond doubt."""
    columns = as_columns(list(map(reference.start_of, probes)), [probe.row for probe in probes])
    schedule = reference.firmware.schedule
    results, ended, coverage = interpret(schedule, columns)
    causes = results[-1][:, 0]
    usable = ended & ~np.isin(causes, _FICKLE)
    used = Fields(*results[:-1]).used
    roundings = [results]
    for seed in range(_OTHER_ROUNDINGS):
        other = interpret(schedule, columns, np.random.default_rng(seed))
        usable &= other.ended & (other.results[-1][:, 0] == causes)
        usable &= (Fields(*other.results[:-1]).used == used).all(axis=1) | (causes != 0)
        roundings.append(other.results)
    succeeds = usable & (causes == 0)

    # A row that fails shows only its cause, so it counts only for what no other row can reach.
    reached = (coverage & succeeds).any(axis=1, keepdims=True)
    events = np.vstack(
        [
            coverage & np.where(reached, succeeds, usable),
            usable & (causes == np.unique(causes)[:, None]),
            succeeds & used.all(axis=1),
        ]
    )
    kept = 0
    for _ in range(_MOST_TRIED):
        if kept == _MOST_KEPT or not events.any():
            return
        best = int(events.sum(axis=0).argmax())
        check = reference.check_of(probes[best])
        in_c = np.array([values_of(Fields(*(x[best] for x in each[:-1]))) for each in roundings])
        if check is None or not _agrees(check, causes[best], in_c):
            events[:, best] = False
            continue
        events = events[~events[:, best]]
        kept += 1
        yield check


def _agrees(check: Check, cause: int, roundings: np.ndarray) -> bool:
    """Far from usual, right C may differ from XLA: it takes zero times infinity to be zero."""
    if cause or check.cause:
        return cause == check.cause
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(np.ptp(roundings, axis=0), posinf=0)
        close = np.isclose(roundings, check.expected, 0, check.slack / 4 + 4 * spread, True)
    return bool(close.all())

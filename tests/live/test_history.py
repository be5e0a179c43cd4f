"""Late rows end where filtering in order does."""

import datetime
import tracemalloc

import numpy as np
import pytest

import kalmax as kx
from kalmax._live import history

from ..assertions import close
from .cases import EPOCH, check_walk, fresh, robot, robot_log, row, seen, walk


@pytest.mark.parametrize("seed", range(3))
def test_rows_in_any_order_equal_filter(seed):
    ys, times, inputs = robot_log(seed)
    result, live = kx.filter(robot(), ys, times=times, inputs=inputs), fresh("robot", 0.5)
    order = np.argsort(times + np.random.default_rng(seed).uniform(0, 0.5, len(times)))
    assert (np.diff(order) < 0).sum() > 5
    for k in order:
        live.step(row(ys, k), t=times[k], u=row(inputs, k))
    close(live.mean, result.mean[-1])
    close(live.cov, result.cov[-1])
    close(live.log_likelihood, result.log_likelihood)
    assert (live.t, live.k) == (times[-1], len(times) - 1)


def test_a_late_row_takes_the_input_of_its_interval_and_reports_on_itself():
    live = fresh("walk", 5.0)
    for t, u in (0.0, 1.0), (1.0, 2.0), (2.0, 3.0):
        live.step(None, t=t, u=u)
    live.step(4.0, t=0.5)
    check_walk(live, [(0, None, 1), (0.5, 4.0, 2), (1, None, 2), (2, None, 3)])
    close(live.nis, (4 - 0.5 * 2) ** 2 / 2.5)
    assert live.used.all() and live.t == 2


def test_a_late_row_may_give_part_of_its_inputs():
    ys, times, inputs = robot_log(3, rows=8)
    late, ordered = fresh("robot", 0.5), fresh("robot")
    between = (times[5] + times[6]) / 2
    for k, t in enumerate(times):
        if k == 6:
            ordered.step({"compass": 3.0}, t=between, u={**row(inputs, 6), "tilt": 0.1})
        for live in late, ordered:
            live.step(row(ys, k), t=t, u=row(inputs, k))
    late.step({"compass": 3.0}, t=between, u={"tilt": 0.1})
    np.testing.assert_array_equal(late.mean, ordered.mean)


@pytest.mark.parametrize("seed", range(10))
def test_inputs_that_come_late_reach_the_rows_that_had_none(seed, tmp_path):
    """On time, a row without an input holds the last one given. Late, it takes the next row's."""
    rng, live = np.random.default_rng(seed), fresh("walk", 100.0)
    live.step(0.0, t=0.0, u=1.0)
    rows = [(0.0, 0.0, 1.0, False)]
    for count, t in enumerate(np.arange(1, 13) + rng.uniform(0, 5, 12)):
        y, u = rng.normal(), rng.normal() if rng.random() < 0.4 else None
        rows = sorted([*rows, (t, y, u, t < live.t)])
        live.step(y, t=t, u=u)
        if count == 6:
            kx.save(tmp_path / "live.npz", live)
            live = kx.load(tmp_path / "live.npz", like=live)

        def input_of(k, rows=rows):
            if rows[k][2] is None and rows[k][3]:
                return input_of(k + 1)
            return next(u for _, _, u, _ in rows[k::-1] if u is not None)

        check_walk(live, [(t, y, input_of(k)) for k, (t, y, *_) in enumerate(rows)])


def test_a_late_row_follows_those_with_its_time_and_shares_their_inputs():
    live, inputs = fresh("robot", 0.5), {"wheels": [0.0, 0.0]}
    live.step(None, t=0.0, u=inputs | {"tilt": 0.1})
    live.step(None, t=0.2, u=inputs | {"tilt": 0.3})
    live.step({"compass": 3.1}, t=0.0)
    close(live.nis["compass"], 0, atol=1e-20)
    for _ in range(2):
        live.step({"compass": 3.3}, t=0.1)
        close(live.nis["compass"], 0, atol=1e-20)


def test_a_row_ahead_of_the_first_becomes_the_first_unless_it_is_before_t0():
    live = fresh("walk", 5.0)
    live.step(1.0, t=2.0, u=1.0)
    live.step(3.0, t=1.0)
    check_walk(live, [(1, 3.0, 1), (2, 1.0, 1)])

    live = kx.Live(walk(), inputs=0.0, t0=1.0, history=datetime.timedelta(seconds=5))
    live.step(1.0, t=3.0, u=1.0)
    live.step(3.0, t=2.0)
    check_walk(live, [(1, None, 0), (2, 3.0, 1), (3, 1.0, 1)])
    with pytest.raises(ValueError, match=r"must not be before t0=1\.0"):
        live.step(1.0, t=0.5)


def test_an_older_row_is_refused_and_one_at_the_limit_is_not():
    live = fresh("robot", 0.5)
    for k in range(30):
        live.step(None, t=EPOCH + k / 7, u={"wheels": [1.0, 0.0], "tilt": 0.0})
        live.step(None, t=np.nextafter(live.t - 0.5, 0))
        before = seen(live)
        with pytest.raises(ValueError, match=r"0\.501 late.* older than history=0\.5"):
            live.step(None, t=live.t - 0.501)
        assert seen(live) == before


def test_without_a_history_a_late_row_is_refused():
    live = fresh("walk")
    live.step(1.0, t=2.0, u=0.0)
    with pytest.raises(ValueError, match=r"t=1\.5 is 0\.5 late.* history="):
        live.step(1.0, t=1.5)


def test_a_failure_in_a_replayed_row_changes_nothing():
    live = fresh("walk", 5.0)
    live.step(1.0, t=1.0, u=np.nan)  # Nothing reads the first row's input, until it is the second.
    live.step(2.0, t=2.0, u=1.0)
    before = seen(live)
    with pytest.raises(kx.NumericalError, match=r"row 1 \(t=1\.0\): the prediction"):
        live.step(1.0, t=0.5, u=0.0)
    assert seen(live) == before
    live.step(3.0, t=1.5)
    check_walk(live, [(1, 1.0, 0), (1.5, 3.0, 1), (2, 2.0, 1)])


def test_a_late_row_touches_only_the_rows_that_it_replays():
    live = fresh("walk", 1e6)
    for k in range(20_000):
        live.step(0.0, t=float(k), u=0.0)
    tracemalloc.start()
    try:
        live.step(1.0, t=19_997.5)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20_000  # A list of the rows would take 160,000 bytes.
    rows = [(k, 0.0, 0.0) for k in range(20_000)]
    check_walk(live, sorted([*rows, (19_997.5, 1.0, 0.0)]))


@pytest.mark.parametrize(
    "stamp", [lambda k: 5.0, lambda k: 5 + 1e-9 * k], ids=["stuck", "crawling"]
)
def test_a_history_is_bounded_though_time_does_not_pass(stamp, monkeypatch):
    monkeypatch.setattr(history, "MOST_ROWS_WHILE_STOPPED" if stamp(1) == 5 else "MOST_ROWS", 50)
    live = fresh("walk", 1.0)
    rows = [(4.0, 1.0, 0.0), *((stamp(k), np.sin(k), 0.0) for k in range(300))]
    for t, y, u in rows:
        live.step(y, t=t, u=u)
    assert len(live._runner.history.entries) <= 53
    with pytest.raises(ValueError, match="does not reach back so far"):
        live.step(1.0, t=4.5)
    live.step(2.0, t=5.75)
    live.step(3.0, t=5.5)
    check_walk(live, [*rows, (5.5, 3.0, 0.0), (5.75, 2.0, 0.0)])


def test_late_rows_alone_cannot_fill_the_memory(monkeypatch):
    monkeypatch.setattr(history, "MOST_ROWS_WHILE_STOPPED", 50)
    live = fresh("walk", 1.0)
    live.step(1.0, t=5.0, u=0.0)
    for _ in range(200):
        live.step(1.0, t=4.5)
    assert len(live._runner.history.entries) <= 52
    check_walk(live, [*[(4.5, 1.0, 0.0)] * 200, (5.0, 1.0, 0.0)])

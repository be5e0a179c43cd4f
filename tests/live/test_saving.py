"""A live filter is saved, copied and resumed."""

import copy
import pickle
from pathlib import Path

import pytest

import kalmax as kx

from ..assertions import close
from .cases import check_walk, fresh, robot_log, row, seen, walk

ROWS = [(0.0, 1.0, 0.5), (4.0, None, 1.0), (6.0, 2.0, -1.0), (7.0, 3.0, 2.0)]
FILE = Path(__file__).with_name("format-1.npz")
"""`walked(5.0)`, as it was first saved. It must always open."""


def walked(history):
    live = fresh("walk", history)
    for t, y, u in ROWS:
        live.step(y, t=t, u=u)
    return live


@pytest.mark.parametrize("history", [0, 0.5])
@pytest.mark.parametrize("rows", [0, 1, 12])
def test_a_loaded_filter_goes_on_as_the_saved_one_does(history, rows, tmp_path):
    (ys, times, inputs), live = robot_log(0), fresh("robot", history)
    for k in range(rows):
        live.step(row(ys, k), t=times[k], u=row(inputs, k))
    like = fresh("robot", history)
    kx.save(tmp_path / "both.npz", {"filter": live, "laps": 3})
    loaded = kx.load(tmp_path / "both.npz", like={"filter": like, "laps": 0})
    assert seen(loaded["filter"]) == seen(live) and loaded["laps"] == 3 and like.k == -1
    for each in live, loaded["filter"]:
        each.step({"compass": 3.0}, t=times[rows], u=None if rows else row(inputs, 0))
        each.step({"gps": [0, 0]}, t=times[rows] - history)
    assert seen(loaded["filter"]) == seen(live)


def test_the_first_format_opens():
    live = kx.load(FILE, like=fresh("walk", 5.0))
    live.step(1.5, t=3.0)
    check_walk(live, sorted([*ROWS, (3.0, 1.5, 1.0)]))


def test_the_history_may_change_its_length(tmp_path):
    kx.save(tmp_path / "live.npz", walked(5.0))
    check_walk(live := kx.load(tmp_path / "live.npz", like=fresh("walk")), ROWS)
    with pytest.raises(ValueError, match="history="):
        live.step(1.0, t=6.5)
    kx.save(tmp_path / "live.npz", live)
    check_walk(live := kx.load(tmp_path / "live.npz", like=fresh("walk", 5.0)), ROWS)
    with pytest.raises(ValueError, match="does not reach back"):
        live.step(1.0, t=6.5)


def test_another_models_file_is_refused():
    with pytest.raises(ValueError, match="does not match like"):
        kx.load(FILE, like=fresh("robot"))


def test_the_belief_resumes_a_filter_or_a_run(tmp_path):
    first = walked(0)
    kx.save(tmp_path / "belief.npz", first.belief)
    model = walk(kx.load(tmp_path / "belief.npz", like=first.belief))
    second = kx.Live(model, inputs=0.0, t0=first.t, k0=first.k + 1)
    result = kx.filter(model, [4.0], times=[9.0], inputs=[1.0], t0=first.t, k0=first.k + 1)
    for live in first, second:
        live.step(4.0, t=9.0, u=1.0)
        close(live.mean, result.mean[0])
        close(live.cov, result.cov[0])


@pytest.mark.parametrize("fork", [copy.copy, copy.deepcopy])
def test_a_copy_shares_nothing(fork):
    live = walked(5.0)
    other = fork(live)
    other.step(9.0, t=5.0)
    other.step(9.0, t=8.0)
    live.step(1.0, t=6.5)
    check_walk(live, sorted([*ROWS, (6.5, 1.0, 2.0)]))
    check_walk(other, sorted([*ROWS, (5.0, 9.0, -1.0), (8.0, 9.0, 2.0)]))


def test_pickle_points_to_save():
    with pytest.raises(TypeError, match=r"kalmax\.save"):
        pickle.dumps(fresh("walk"))

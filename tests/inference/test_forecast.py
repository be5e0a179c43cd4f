"""A forecast from a result is the same run, with more rows that have no readings."""

from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kalmax as kx

from ..assertions import close
from ..format_1 import CASES

MOVE = kx.LinearDynamics(1, lambda s: s.dt, offset=lambda s: jnp.sin(s.t) + s.k)
MODEL = kx.Model(kx.Gaussian(0, 1), MOVE, kx.LinearSensor(1, 1))
YS = np.array([1.0, 2.0, 4.0, 3.0, np.nan, np.nan])
DATES = pd.date_range("2024-03-30 23:00", periods=6, freq="90min", tz="Europe/Berlin")
TIMES = {
    "numbers": 10 + np.array([0, 0.5, 2, 2.5, 3, 3.5]),  # with readings dropped
    "epoch": 1_700_000_000_000_000_001 + np.arange(6),
    "durations": np.arange(6) * np.timedelta64(250, "ms"),
    "dates": DATES.tz_localize(None).to_numpy()[0] + np.arange(6) * np.timedelta64(1, "D"),
    "zoned": DATES,
}


def same_rows(ahead, whole):
    close(ahead.mean, whole.mean[4:])
    close(ahead.cov, whole.cov[4:])


def test_rows_without_times_count_on():
    whole, result = kx.filter(MODEL, YS, k0=3), kx.filter(MODEL, YS[:4], k0=3)
    ahead = kx.forecast(MODEL, result, steps=2)
    same_rows(ahead, whole)
    same_rows(kx.forecast(MODEL, result, times=[7, 8]), whole)
    assert ahead.times is None and list(ahead.to_frame().index) == [7, 8]
    bare = kx.forecast(MODEL, result.final, steps=2)
    close(bare.mean[:, 0], result.final.mean + np.array([0, 1 + np.sin(1)]))
    with pytest.raises(ValueError, match="was given no times"):
        kx.forecast(MODEL, result, times=DATES[4:])


@pytest.mark.parametrize("kind", TIMES)
def test_times_go_on_at_their_spacing_or_as_given(kind, tmp_path):
    times = TIMES[kind]
    whole, result = kx.filter(MODEL, YS, times=times), kx.filter(MODEL, YS[:4], times=times[:4])
    kx.save(tmp_path / "r.npz", result)
    result = kx.load(tmp_path / "r.npz", like=jax.tree.map(np.zeros_like, result))
    same_rows(kx.forecast(MODEL, result, times=times[4:]), whole)
    same_rows(kx.forecast(MODEL, result, times=times[4:], t0=times[3]), whole)
    same_rows(kx.forecast(MODEL, result, times=kx.Times(times[4:], t0=times[3])), whole)
    same_rows(kx.forecast(MODEL, result, steps=2), whole)


def test_it_goes_on_within_jit():
    times = TIMES["numbers"]

    @jax.jit
    def both(times):
        result = kx.filter(MODEL, YS[:4], times=times[:4])
        return kx.forecast(MODEL, result, steps=2), kx.forecast(MODEL, result, times=times[4:])

    for ahead in both(times):
        same_rows(ahead, kx.filter(MODEL, YS, times=times))
        close(ahead.times, times[4:])


def test_times_that_cannot_follow_are_refused():
    result = kx.filter(MODEL, YS[:4], times=DATES[:4])
    with pytest.raises(TypeError, match="zoned dates"):
        kx.forecast(MODEL, result, times=[1e9, 2e9])
    with pytest.raises(ValueError, match="at or before the first"):
        kx.forecast(MODEL, result, times=DATES[:2])
    with pytest.raises(ValueError, match="all at one time"):
        kx.forecast(MODEL, kx.filter(MODEL, YS[:4], times=np.zeros(4)), steps=2)


def test_a_result_from_an_early_file_does_not_guess_its_rows():
    shapes = eqx.filter_eval_shape(CASES["filter"])
    like = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    result = kx.load(Path(__file__).parents[1] / "format-1" / "filter.npz", like)
    n = result.mean.shape[1]
    model = kx.Model(result.final, kx.LinearDynamics(np.eye(n), 1), kx.LinearSensor(np.eye(n), 1))
    with pytest.raises(ValueError, match="Forecast from its `final`"):
        kx.forecast(model, result, steps=2)
    with pytest.raises(ValueError, match="k0=0"):
        kx.fitted(model, result)
    close(kx.fitted(model, result, k0=0).measurement_mean, result.mean)
    close(result.to_frame()["x[0]", "mean"], result.mean[:, 0])


def test_a_result_opens_into_one_with_other_rows_and_keeps_its_own(tmp_path):
    timed, bare = kx.filter(MODEL, YS[:4], times=TIMES["numbers"][:4]), kx.filter(MODEL, YS[:4])
    for saved, like in (timed, bare), (bare, timed):
        kx.save(tmp_path / "r.npz", saved)
        close((result := kx.load(tmp_path / "r.npz", like)).mean, saved.mean)
        close(*(kx.forecast(MODEL, each, steps=2).cov for each in (result, saved)))


def test_inputs_say_how_many_rows_there_are():
    model = kx.Model(kx.Gaussian(0, 0), kx.LinearDynamics(1, 0, control=1), kx.LinearSensor(1, 0))
    close(kx.simulate(jax.random.key(0), model, inputs=[9.0, 2.0, 3.0]).states[:, 0], [0, 2, 5])
    close(kx.forecast(model, model.prior, inputs=[9.0, 2.0]).mean[:, 0], [9, 11])
    with pytest.raises(ValueError, match="must have 2 rows"):
        kx.simulate(jax.random.key(0), model, inputs={"a": [1, 2], "b": [1, 2, 3]})

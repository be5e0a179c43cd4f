"""`jax.tree.map` takes results together, whatever their calls' times and their models' names."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close

YS = np.array([1.0, 3.0, 2.0])
DATES = np.array(["2024-01-01", "2024-01-02", "2024-01-03"], "datetime64[D]")
CLOCKS = [{}, {"t0": -2, "k0": 4}, {"times": [0.0, 2.0, 4.0]}, {"times": DATES}]
SENSOR = kx.LinearSensor(1, 1, offset=lambda step: step.t)
MODEL = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, lambda step: step.dt), SENSOR)
RELEASED = Path(__file__).parents[1] / "format-1-later"


def stacked(results):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *results)


def member(batch, i):
    return jax.tree.map(lambda x: x[i], batch)


@pytest.fixture(scope="module")
def results():
    return [kx.filter(MODEL, YS, **clock) for clock in CLOCKS]


def test_a_member_of_a_stack_forecasts_as_it_did_alone(results):
    batch = stacked(results)
    ahead = [kx.forecast(MODEL, member(batch, i), steps=2) for i in range(len(CLOCKS))]
    assert ahead[0].times is None
    for i, times in enumerate([[3, 4], [7, 8], [6, 8], [3 * 86400, 4 * 86400]]):
        close(ahead[i].measurement_mean[:, 0], results[i].mean[-1] + np.array(times))
    difference = jax.tree.map(jnp.subtract, ahead[0], ahead[2])
    close(difference.mean, ahead[0].mean - ahead[2].mean)
    later = kx.forecast(MODEL, member(batch, 3), times=DATES + np.timedelta64(5, "D"))
    close(later.times, np.arange(5, 8) * 86400)


def test_a_mixed_stack_goes_through_vmap(results):
    def onward(result):
        return kx.forecast(MODEL, result, steps=2), kx.fitted(MODEL, result)

    ahead, fitted = jax.vmap(onward)(stacked(results))
    times = np.array([[0, 1, 2], [4, 5, 6], [0, 2, 4], [0, 86400, 2 * 86400]])
    steps = np.array([1, 1, 2, 86400])
    for i, result in enumerate(results):
        close(fitted.measurement_mean[i, :, 0], result.mean[:, 0] + times[i])
        close(ahead.cov[i, :, 0, 0], result.cov[-1, 0, 0] + steps[i] * np.array([1, 2]))
        close(ahead.measurement_mean[i, 0], result.mean[-1] + times[i, -1] + steps[i])


@pytest.mark.parametrize("verb", ["smooth", "paths", "fitted"])
def test_other_results_have_one_structure(verb):
    verbs = {
        "smooth": lambda clock: kx.smooth(MODEL, YS, **clock),
        "paths": lambda clock: kx.sample_paths(jax.random.key(0), MODEL, YS, **clock),
        "fitted": lambda clock: kx.fitted(MODEL, kx.filter(MODEL, YS, **clock)),
    }
    jax.eval_shape(lambda: stacked([verbs[verb](clock) for clock in CLOCKS[::3]]))


def test_files_of_the_second_release_open_whole(results, tmp_path):
    for i, own in enumerate(results):
        loaded = kx.load(RELEASED / f"filter-{i}.npz", like=results[i - 2])
        jax.tree.map(lambda a, b: close(a, b, atol=1e-12), loaded, own)
        kx.save(tmp_path / "again.npz", loaded)
        with np.load(tmp_path / "again.npz") as again, np.load(RELEASED / f"filter-{i}.npz") as old:
            assert {n: x.dtype for n, x in again.items()} == {n: x.dtype for n, x in old.items()}


def test_a_mixed_stack_and_a_file_without_a_clock_are_kept_as_they_are(results, tmp_path):
    with np.load(RELEASED / "filter-0.npz") as file:
        np.savez(tmp_path / "early.npz", **{n: x for n, x in file.items() if "contin" not in n})
    batch = stacked([kx.load(tmp_path / "early.npz", like=results[0]), *results])
    kx.save(tmp_path / "batch.npz", batch)
    loaded = kx.load(tmp_path / "batch.npz", like=jax.tree.map(jnp.zeros_like, batch))
    jax.tree.map(np.testing.assert_array_equal, loaded, batch)
    with pytest.raises(ValueError, match="does not say when"):
        kx.forecast(MODEL, member(loaded, 0), steps=2)
    ahead = jax.vmap(lambda result: kx.forecast(MODEL, result, steps=2, throw=False))(loaded)
    assert ahead.ok.tolist() == [False, True, True, True, True]


def test_names_and_spaces_do_not_part_results_but_jit_keeps_them_apart(results):
    named = kx.Model(MODEL.prior, MODEL.dynamics, SENSOR, names=["level"])
    turning = kx.Model(MODEL.prior, MODEL.dynamics, SENSOR, space=kx.Angles(0))
    each = [kx.filter(named, YS), results[0], kx.filter(turning, YS)]
    assert stacked(each).names == ("level",)
    assert stacked([MODEL, named]).prior.mean.shape == (2, 1)
    same = jax.jit(lambda tree: tree)
    assert [same(tree).names for tree in (*each[:2], named, MODEL)] == [("level",), None] * 2

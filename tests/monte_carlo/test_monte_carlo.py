import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2

import kalmax as kx

from ..assertions import close
from ..oracle import scalar_model

OPTIMISE = True
KEY = jax.random.key(0)


def tracker(q=0.01, r=1.0, offset=0.0):
    sensor = kx.LinearSensor([[1, 0]], r, offset=offset)
    return kx.Model(kx.Gaussian([0, 0], 1), kx.models.constant_velocity(q, dims=1, dt=1), sensor)


def study(model=None, truth=None, key=KEY, trials=500):
    return kx.monte_carlo(
        key, model or tracker(), trials=trials, steps=100, truth_model=truth or tracker()
    )


@pytest.mark.thorough
def test_statistics_equal_replayed_trials_whatever_the_chunks():
    model, truth = tracker(), tracker(r=2, offset=0.3)

    def replay(index):
        key = jax.random.fold_in(KEY, index)
        world = kx.simulate(key, truth, steps=5)
        result = kx.filter(model, world.measurements, key=key)
        return result.mean - world.states, result.cov, result.nis

    errors, covs, nis = map(np.array, jax.jit(jax.vmap(replay))(np.arange(11)))
    nees = np.einsum("tki,tkij,tkj->tk", errors, np.linalg.inv(covs), errors)
    options = {"trials": 11, "steps": 5, "truth_model": truth}
    jitted = jax.jit(lambda key: kx.monte_carlo(key, model, chunk=4, **options))(KEY)
    for result in (
        kx.monte_carlo(KEY, model, **options),
        kx.monte_carlo(KEY, model, chunk=4, **options),
        jitted,
    ):
        close(result.nees, nees.mean(axis=0))
        close(result.trial_nees, nees.mean(axis=1))
        close(result.nis, nis.mean(axis=0))
        close(result.bias, errors.mean(axis=0))
        close(result.rmse, np.sqrt(np.mean(errors**2, axis=0)))
        close(result.error_cov, [np.cov(errors[:, k].T) for k in range(5)])
        close(result.filter_cov, covs.mean(axis=0), atol=1e-12)
        close(result.nees_bounds[0], chi2.ppf([0.025, 0.975], 22) / 11)
        close(result.nis_bounds[0], chi2.ppf([0.025, 0.975], 11) / 11)


@pytest.mark.parametrize(("trials", "q"), [(20, 1e-6), (100, 0.01)])
@pytest.mark.thorough
def test_a_right_filter_is_rarely_condemned_though_its_errors_are_correlated(trials, q):
    model = tracker(q)
    run = jax.vmap(lambda key: kx.monte_carlo(key, model, trials=trials, steps=30))
    studies = jax.device_get(jax.jit(run)(jax.random.split(KEY, 1000)))
    each = [jax.tree.map(lambda x, i=i: x[i], studies) for i in range(1000)]
    assert sum(s.verdict not in ("consistent", "inconclusive") for s in each) <= 10
    assert sum(s.verdict == "consistent" for s in each) > (990 if trials == 100 else 500)
    assert sum(s.biased for s in each) <= 10


def test_verdicts():
    assert study().verdict == "consistent"
    assert study(tracker(r=0.7)).verdict == "overconfident"
    assert study(tracker(r=1.3)).verdict == "conservative"
    assert study(tracker(q=1e-3, r=3)).verdict == "mixed"
    assert "Verdict: overconfident" in str(study(truth=tracker(r=1.3)))
    assert kx.monte_carlo(KEY, tracker(), trials=1, steps=3).verdict == "inconclusive"


@pytest.mark.slow
def test_each_state_has_its_own_verdict_though_the_sum_is_right():
    """Row 0 is the prior's error, which is half as large again in x, and half as large in vx."""
    truth = eqx.tree_at(
        lambda model: model.prior, tracker(0, 1e12), kx.Gaussian([0, 0], [1.5, 0.5])
    )
    hidden = kx.monte_carlo(KEY, tracker(0, 1e12), trials=500, steps=1, truth_model=truth)
    assert hidden.nees_bounds[0, 0] < hidden.nees[0] < hidden.nees_bounds[0, 1]
    assert hidden.state_verdicts == {"x": "overconfident", "vx": "conservative"}
    assert hidden.verdict == "mixed"
    assert re.search(r"^x +overconfident +1\.[45]", str(hidden), re.MULTILINE)
    assert study().state_verdicts == {"x": "consistent", "vx": "consistent"}


def test_bias_has_a_test_of_its_own():
    assert not study().biased
    shifted = study(truth=tracker(offset=0.06))
    assert shifted.biased
    assert shifted.verdict == "consistent"


@pytest.mark.thorough
def test_sweeps_and_comparisons_share_their_draws():
    swept = kx.sweep(
        KEY,
        lambda r: tracker(r=r),
        np.array([0.5, 1, 2]),
        trials=500,
        steps=100,
        truth_model=tracker(),
    )
    assert [s.verdict for s in swept.values()] == ["overconfident", "consistent", "conservative"]
    assert len(str(swept).splitlines()) == 4
    both = kx.compare(
        KEY, tracker(), {"plain": None, "sqrt": kx.KF(form="sqrt")}, trials=500, steps=100
    )
    close(both["plain"].trial_nees, both["sqrt"].trial_nees)
    close(both["plain"].nees, swept[1.0].nees)


@pytest.mark.thorough
def test_failed_and_diverged_trials_are_counted():
    sensor = kx.Sensor(lambda x, s: jnp.sqrt(x + 2) + jnp.where(x > 1.5, 100, 0), 0.01)
    model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 0), sensor)
    result = kx.monte_carlo(KEY, model, trials=300, steps=1, throw=False)
    worlds = jax.vmap(
        lambda i: kx.simulate(jax.random.fold_in(KEY, i), model, steps=1, throw=False)
    )(np.arange(300))
    x = worlds.states.ravel()
    np.testing.assert_array_equal(~result.trial_status.ok, x < -2)
    np.testing.assert_array_equal(result.trial_diverged, x > 1.5)
    assert result.failed == np.sum(x < -2) > 0
    assert not result.ok
    assert np.isfinite(result.nees).all()
    assert f"Failed: {result.failed}." in str(result)
    with pytest.raises(kx.NumericalError, match=f"{result.failed} of 300 runs failed"):
        kx.monte_carlo(KEY, model, trials=300, steps=1)


def test_singular_covariances_count_their_rank_and_cannot_hide_an_error():
    def model(q):
        return kx.Model(
            kx.Gaussian([0, 5], [1, 0]),
            kx.LinearDynamics(np.eye(2), [1, q]),
            kx.LinearSensor([[1, 1]], 1),
        )

    right, wrong = (
        kx.monte_carlo(KEY, model(0), trials=200, steps=10, truth_model=model(q)) for q in (0, 1e-4)
    )
    assert right.verdict == "consistent"
    close(right.nees.mean(), 1, 0.05, atol=5e-2)
    assert wrong.verdict == "overconfident"
    assert right.state_verdicts == {"x[0]": "consistent", "x[1]": "untested"}
    assert wrong.state_verdicts["x[1]"] == "overconfident"


def test_nees_wraps_angles():
    sensor = kx.LinearSensor(1, 0.01, space=kx.Angles(0))
    model = kx.Model(kx.Gaussian(3.1, 0.01), kx.LinearDynamics(1, 0.01), sensor, space=kx.Angles(0))
    assert kx.monte_carlo(KEY, model, trials=200, steps=10).verdict == "consistent"


@pytest.mark.slow
def test_a_truth_with_more_states_and_a_gradient_through_the_study():
    truth = kx.Model(
        kx.Gaussian([0, 0], 1), kx.LinearDynamics(np.eye(2), 1), kx.LinearSensor([[1, 0]], 1)
    )

    def error(R):
        options = {"truth_model": truth, "truth_map": lambda x: x[:1]}
        return kx.monte_carlo(KEY, scalar_model(R=R), trials=200, steps=10, **options).rmse.mean()

    both = jax.jit(jax.value_and_grad(error))
    close(both(3.0)[1], (both(3.001)[0] - both(2.999)[0]) / 0.002, 1e-6)
    assert both(3.0)[1] > 0 > both(0.3)[1]


def test_sweep_labels_arrays_and_dicts():
    def build(value):
        q = value["q"] if isinstance(value, dict) else value[0]
        return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, q), kx.LinearSensor(1, 1))

    studies = kx.sweep(jax.random.key(0), build, [np.ones(2), {"q": 2.0}], trials=4, steps=3)
    assert list(studies) == [(1.0, 1.0), (("q", 2.0),)]

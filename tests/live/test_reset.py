"""`reset` is the one way to change a live filter's estimate."""

import copy
import datetime
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from ..assertions import close
from ..counting import compilations
from .cases import ROBOT_INPUTS, fresh, seen, walk

MEAN = np.array([3.0, -1.0])
FACTOR = np.array([[1.0, 0.5, 0.0], [0.2, 0.0, 2.0]])
F = np.array([[1.0, 1.0], [0.0, 1.0]])


def cart(prior=None):
    prior = kx.Gaussian([0, 0], 1) if prior is None else prior
    return kx.Model(prior, kx.LinearDynamics(F, 0.1), kx.LinearSensor([[1, 0]], 1))


def cart_by_hand(mean, P, y):
    mean = F @ mean
    P = F @ P @ F.T + 0.1 * np.eye(2)
    K = P[0] / (P[0, 0] + 1)
    return mean + K * (y - mean[0]), P - np.outer(K, P[0])


@pytest.mark.thorough_except("covariance", "sqrt", "information")
@pytest.mark.parametrize("form", ["covariance", "sqrt", "information", "ud", "potter"])
def test_any_gaussian_in_any_form_with_no_compiling(form):
    model = cart(kx.Information.flat(2) if form == "information" else None)
    live = kx.Live(model, kx.KF(form=form))
    for y in 1.0, 2.0, 2.5:
        live.step(y)
    P = FACTOR @ FACTOR.T
    beliefs = [
        (live.belief, np.array(live.mean), np.array(live.cov)),
        (kx.Gaussian(MEAN, P), MEAN, P),
        (kx.Gaussian(MEAN, 2), MEAN, 2 * np.eye(2)),
        (kx.Gaussian(np.float32(MEAN), np.float32([2, 3])), MEAN, np.diag([2, 3])),
        (kx.Gaussian.from_factor(MEAN, FACTOR), MEAN, P),
    ]
    for belief, mean, cov in beliefs:
        with compilations() as made:
            live.reset(model.prior)
            live.reset(belief)
        assert not made or (form == "ud" and belief is beliefs[-1][0])
        close(live.mean, mean)
        close(live.cov, cov, atol=1e-14)
        live.step(4.0)
        for got, expected in zip((live.mean, live.cov), cart_by_hand(mean, cov, 4.0), strict=True):
            close(got, expected)
    assert live.k == 7


@pytest.mark.thorough
def test_information_beliefs_where_the_prior_was_gaussian():
    live = kx.Live(cart(), kx.KF(form="information"))
    live.reset(kx.Information([6, -4], [2, 4]))
    close(live.mean, MEAN)
    close(live.cov, np.diag([0.5, 0.25]))
    with pytest.raises(ValueError, match="belief is flat"):
        live.reset(kx.Information.flat(2))


@pytest.mark.thorough
def test_a_gaussian_where_the_prior_had_many_components():
    prior = kx.Mixture(
        np.full(20, 0.05), np.arange(40.0).reshape(20, 2), np.stack([np.eye(2)] * 20)
    )
    live = kx.Live(cart(prior), kx.MixtureFilter(), t0=-1)
    live.reset(kx.Gaussian(MEAN, 1))
    live.step(4.0)
    close(live.mean, cart_by_hand(MEAN, np.eye(2), 4.0)[0])


@pytest.mark.thorough_except("particles")
@pytest.mark.parametrize("name", ["particles", "ensemble", "mixture", "imm"])
def test_other_methods_go_on_as_filter_does_from_that_prior(name):
    method = {
        "particles": lambda: kx.ParticleFilter(20),
        "ensemble": lambda: kx.EnKF(10),
        "mixture": kx.MixtureFilter,
        "imm": lambda: kx.IMM(
            dynamics=[kx.LinearDynamics(F, q) for q in (0.1, 1)], transition=np.full((2, 2), 0.5)
        ),
    }[name]()
    key = jax.random.key(0)
    belief = kx.Gaussian(MEAN, [1, 2])
    live = kx.Live(cart(), method, key=key)
    live.step(1.0)
    with compilations() as made:
        live.reset(live.belief)
        live.reset(belief)
    assert not made
    live.step(2.0)
    close(live.mean, kx.filter(cart(belief), [2.0], method, t0=0, k0=1, key=key).mean[0])


@pytest.mark.parametrize("t", [None, 0.25, 7.0])
def test_it_clears_the_history_and_keeps_the_rest(t, tmp_path):
    live = fresh("walk", 100.0)
    live.step(1.0, t=0.0, u=1.0)
    live.step(2.0, t=1.0, u=2.0)
    fork = copy.copy(live)
    before = seen(live)
    live.reset(kx.Gaussian(10, 4), t=t)
    t = 1.0 if t is None else t
    assert (live.t, live.k, live.log_likelihood) == (t, 1, fork.log_likelihood)
    assert seen(fork) == before
    kx.save(tmp_path / "live.npz", live)
    for each in live, kx.load(tmp_path / "live.npz", like=fork):
        with pytest.raises(ValueError, match="before a reset"):
            each.step(1.0, t=t - 0.1)
        each.step(None, t=t + 2)
        each.step(18.0, t=t + 1)  # The prediction is 12, with a variance of 5.
        close(each.mean, [17 + 2])
        close(each.cov, [[5 / 6 + 1]])


def test_before_any_row_it_replaces_the_prior_and_t0():
    day = datetime.datetime(2024, 1, 1)
    for t, later, mean in (None, 9.0, 10), (7, 9.0, 12), (day, day + datetime.timedelta(0, 3), 13):
        live = fresh("walk")
        live.reset(kx.Gaussian(10, 4), t=t)
        live.step(None, t=later, u=1.0)
        close(live.mean, [mean])


def test_without_times_t_is_a_rows_number():
    live = fresh("walk")
    live.step(1.0, u=1.0)
    live.reset(kx.Gaussian(10, 4), t=40)
    live.step(None)
    assert (live.t, live.k, live.mean[0]) == (41, 41, 11)
    with pytest.raises(ValueError, match="a row's number"):
        live.reset(live.belief, t=0.5)


def spoilt(field):
    leaves, structure = jax.tree.flatten(kx.Gaussian(np.zeros(3), np.eye(3)))
    leaves[field] = np.full(3, np.nan) if field == 0 else -np.eye(3)
    return structure.unflatten(leaves)


@pytest.mark.parametrize(
    ("belief", "t", "error", "message"),
    [
        (lambda: np.zeros(3), None, TypeError, "belief must be a belief"),
        (lambda: kx.Gaussian([0, 0], 1), None, ValueError, r"mean of shape \(3,\); got \(2,\)"),
        (lambda: kx.Gaussian([0, 0, 0], [1, 1]), None, ValueError, "belief"),
        (lambda: kx.Information.flat(3), None, ValueError, 'form="information"'),
        (lambda: spoilt(0), None, ValueError, "not valid"),
        (lambda: spoilt(1), 3.0, ValueError, "not valid"),
        (lambda: kx.Gaussian([0, 0, 0], 1), np.nan, ValueError, "t must be finite"),
        (lambda: kx.Gaussian([0, 0, 0], 1), np.datetime64("2024"), TypeError, "t must be numbers"),
    ],
)
def test_a_bad_reset_changes_nothing(belief, t, error, message):
    live = fresh("robot", 0.5)
    live.step({"compass": 3.1}, t=1.0, u=ROBOT_INPUTS)
    before = seen(live)
    with pytest.raises(error, match=message):
        live.reset(belief(), t=t)
    assert seen(live) == before
    live.step(None, t=0.9)


@pytest.mark.parametrize(
    "statement",
    [
        "live.mean[0] = 5",
        "live.mean[:] += 1",
        "live.cov[0][0] = 5",
        "live.std[0] = 5",
        "live.belief.mean[0] = 5",
        "live.belief.cov[0, 0] = 5",
        "live.mean.fill(5)",
        "np.fill_diagonal(live.cov, 5)",
        "live.mean = [5]",
        "live.cov *= 2",
        "live.belief = live.belief",
        "live.t = 5",
    ],
)
def test_a_write_points_to_reset(statement):
    live = fresh("walk")
    before = seen(live)
    with pytest.raises((ValueError, AttributeError), match=r"live\.reset"):
        exec(statement, {"live": live, "np": np})
    assert seen(live) == before


def test_what_is_read_serves_as_any_array_does(tmp_path):
    live = fresh("walk")
    live.step(2.0, t=0.0, u=0.0)
    x = live.mean
    x += 2
    x[0] += 1
    close([x[0], live.mean[0]], [4, 1])
    assert repr(live.mean) == "array([1.])"
    assert type(live.cov @ live.mean) is np.ndarray and type(live.mean.sum()) is np.float64
    for own in live.mean.copy(), copy.deepcopy(live.mean), pickle.loads(pickle.dumps(live.mean)):
        own[0] = 3
    kx.save(tmp_path / "belief.npz", live.belief)
    close(kx.load(tmp_path / "belief.npz", like=live.belief).mean, [1])
    close(jax.jit(jnp.negative)(live.mean), [-1])
    close(kx.update(walk(), live.belief, 4.0, step=kx.Step(u=0.0))[0].mean, [2])

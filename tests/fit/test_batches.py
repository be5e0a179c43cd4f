"""EM on a batch of sequences, and a batch of fits."""

import jax
import numpy as np
import pytest

import kalmax as kx
from kalmax import learn

from ..assertions import close
from .joint import READINGS, posterior, sequence

MODEL = kx.Model(
    kx.Gaussian(learn.free([0.3]), learn.positive(1.0)),
    kx.LinearDynamics(learn.free(0.7), learn.positive(1.0)),
    kx.LinearSensor(1, learn.positive(1.5)),
)
NOISES = kx.Model(
    kx.Gaussian(0, 1),
    kx.LinearDynamics(0.9, learn.positive(1.0)),
    kx.LinearSensor(1, learn.positive(1.0)),
)


@pytest.mark.parametrize("form", ["covariance", pytest.param("sqrt", marks=pytest.mark.thorough)])
def test_a_step_of_em_pools_the_moments_of_all_sequences(form):
    """Shumway and Stoffer's step, with the sums taken over the sequences too."""
    firsts, squares, A, B, C, loss = [], [], [], [], [], 0
    for ys in READINGS:
        m, P, log_likelihood = posterior(ys, 1.0, 1.5, F=0.7, mean=0.3)
        moments, loss = P + np.outer(m, m), loss - log_likelihood
        firsts.append((m[0], moments[0, 0]))
        squares.extend((ys - m) ** 2 + np.diag(P))
        A.extend(np.diag(moments)[:-1]), B.extend(np.diag(moments, 1))
        C.extend(np.diag(moments)[1:])
    (mean, square), F = np.mean(firsts, axis=0), np.sum(B) / np.sum(A)
    expected = mean, square - mean**2, np.mean(C) - F * np.mean(B), F, np.nanmean(squares)
    fit = kx.em(MODEL, READINGS, kx.KF(form=form), batch=True, max_steps=1)
    close(np.concatenate([np.ravel(x) for x in jax.tree.leaves(fit.params)]), expected, 1e-9)
    close(fit.history[0], loss, 1e-12)


@pytest.mark.thorough
def test_em_and_fit_agree_on_a_padded_array():
    ys = np.stack([np.pad(y, (0, 40 - len(y)), constant_values=np.nan) for y in READINGS])
    by_em, by_fit = kx.em(NOISES, ys[..., None]), kx.fit(NOISES, READINGS, batch=True)
    assert by_em.converged and np.all(np.diff(by_em.history) <= 1e-10)
    close(jax.tree.leaves(by_em.params), jax.tree.leaves(by_fit.params), 2e-3)
    close([by_em.aic, by_em.bic], [by_fit.aic, by_fit.bic], 1e-7)


def test_em_draws_no_minibatches():
    with pytest.raises(ValueError, match="no minibatches"):
        kx.em(NOISES, READINGS, batch=2)


@pytest.mark.thorough
def test_each_member_of_a_vmap_has_its_own_ending():
    ys = np.stack([sequence(60)[1] for _ in range(5)])
    ys[1, 20:], ys[2], ys[4, 7] = np.nan, 0, np.inf  # short; with no maximum; and spoilt
    fits = jax.vmap(lambda y: kx.fit(NOISES, y, throw=False))(ys)
    assert fits.converged.tolist() == [True, True, False, True, False]
    assert fits.ok.tolist() == [True, True, True, True, False] and np.isnan(fits.aic[4])
    for i in 0, 1, 3:
        alone = kx.fit(NOISES, ys[i])
        close([fits.loss[i], fits.bic[i]], [alone.loss, alone.bic], 1e-9)
        close(fits.stderr.sensor.noise[i], alone.stderr.sensor.noise, 1e-3)
    report = str(fits)
    assert "3 of 5 fits converged" in report and "Did not converge: 2." in report
    assert "the first is run 4" in report and "median" in fits._repr_html_()


@pytest.mark.thorough_except("fit")
@pytest.mark.parametrize("verb", [kx.fit, kx.em], ids=["fit", "em"])
@pytest.mark.slow
def test_frames_are_read_by_name_in_any_order(verb):
    pd = pytest.importorskip("pandas")
    rng = np.random.default_rng(0)
    ys, us = ([rng.normal(size=(rows, 2)) for rows in (9, 6)] for _ in range(2))

    def frames(arrays, names):
        first, second = (pd.DataFrame(array, columns=names) for array in arrays)
        return [first, second[names[::-1]]]

    def model(key):
        dynamics = kx.LinearDynamics(0.9, learn.positive(1.0), offset=lambda step: step.u[key])
        sensors = {"b": kx.LinearSensor(1, 1.0), "a": kx.LinearSensor(2, 3.0)}
        return kx.Model(kx.Gaussian(0, 1), dynamics, sensors)

    named = frames(ys, ["a", "b"]), frames(us, ["push", "other"])
    each = [
        -kx.log_likelihood(model(0), {"a": y[:, 0], "b": y[:, 1]}, inputs=u)
        for y, u in zip(ys, us, strict=True)
    ]
    both = verb(model("push"), named[0], inputs=named[1], batch=True, max_steps=0)
    one = verb(model("push"), named[0][1], inputs=named[1][1], max_steps=0)
    close([both.loss, one.loss], [sum(each), each[1]], 1e-12)


def shared(C):
    sensors = {"a": kx.LinearSensor(1, 2.0), "b": kx.LinearSensor(1, 2.0)}
    return kx.Model(NOISES.prior, NOISES.dynamics, sensors, sensor_cov={("a", "b"): C})


def test_em_refuses_heavy_tails_and_to_learn_a_correlated_noise():
    ys, sensor = READINGS[0], kx.LinearSensor(1, kx.StudentT(1.0, 4))
    heavy = kx.Model(NOISES.prior, NOISES.dynamics, sensor)
    with pytest.raises(ValueError, match=r"needs Gaussian noises.*Use kalmax\.fit"):
        kx.em(heavy, ys)
    tied = kx.Model(NOISES.prior, NOISES.dynamics, NOISES.sensor, cross_cov=0.1)
    with pytest.raises(ValueError, match=r"correlated with another.*Use kalmax\.fit"):
        kx.em(tied, ys)


@pytest.mark.thorough
def test_the_report_names_a_pair_of_sensors_as_it_is_indexed():
    fit = kx.fit(shared(learn.free(0.5)), {"a": READINGS[0], "b": -READINGS[0]}, max_steps=0)
    assert "sensor_cov['a', 'b'] = 0.5" in str(fit) and fit.params.sensor_cov["a", "b"] == 0.5

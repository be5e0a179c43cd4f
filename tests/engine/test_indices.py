"""An index past the end of its array fails its row, and one that does no harm does not."""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import kalmax as kx
from kalmax._failures.causes import Cause
from kalmax._jax.indices import with_checked_indices

from ..assertions import close

TABLE = jnp.array([10.0, 20.0, 30.0])
ORDER = jnp.array([2, 0, 1])
YS = np.array([10.5, 20.5, 30.5, 30.5, 10.5])
IDS = np.array([0, 1, 2, 3, 0])
KEY = jax.random.key(0)


def checked(function, index):
    x = jnp.array([0.0, 1.0, 2.0])
    closed = with_checked_indices(jax.make_jaxpr(function)(x, index), [True, False])
    return jax.jit(jax.extend.core.jaxpr_as_fun(closed))(x, index)[0], function(x, index)


READS = {
    "table": lambda x, i: TABLE[i],
    "get": lambda x, i: TABLE.at[i].get(),
    "state": lambda x, i: x[i],
    "matrix": lambda x, i: jnp.outer(x, x)[1, i],
    "integers": lambda x, i: ORDER[i],
    "twice": lambda x, i: x[ORDER[i]],
    "compared": lambda x, i: jnp.where(TABLE[i] > 15, 1.0, 2.0),
    "slope": lambda x, i: TABLE[i] * x[0],
    "product": lambda x, i: jnp.zeros(3).at[i].set(1.0) @ x,
    "add": lambda x, i: x.at[i].add(1.0),
    "window": lambda x, i: lax.dynamic_slice(x, (i,), (1,)),
    "put": lambda x, i: lax.dynamic_update_slice(x, x[:1], (i,)),
    "jit": jax.jit(lambda x, i: jnp.linalg.norm(x - TABLE[i])),
    "vmap": lambda x, i: jax.vmap(lambda j: x[j])(jnp.array([0, i])),
    "cond": lambda x, i: lax.cond(x[1] > 0, lambda: TABLE[i], lambda: 0.0),
    "scan": lambda x, i: lax.scan(lambda s, j: (s + x[j], s), 0.0, jnp.array([i, 0]))[0],
    "while": lambda x, i: lax.while_loop(lambda s: s < 50, lambda s: s + TABLE[i], 0.0),
    "relu": lambda x, i: jax.nn.relu(TABLE[i]),
    "sort": lambda x, i: jnp.sort(x + TABLE[i]),
}
HARMLESS = {
    "clip": lambda x, i: TABLE.at[i].get(mode="clip"),
    "fill": lambda x, i: TABLE.at[i].get(mode="fill", fill_value=0.0),
    "drop": lambda x, i: x.at[i].set(1.0, mode="drop"),
    "take": lambda x, i: jnp.take(TABLE, i, mode="wrap"),
    "where": lambda x, i: jnp.where(i < 3, jnp.sin(TABLE[i] * x), 0.0),
    "mask": lambda x, i: (i < 3) * TABLE[i],
    "masked sum": lambda x, i: jnp.array([1.0, 0.0]) @ x[jnp.array([0, i])],
    "and": lambda x, i: jnp.where((i < 3) & (TABLE[i] > 0), 1.0, 2.0),
    "or": lambda x, i: jnp.where((i > 2) | (TABLE[i] > 0), 1.0, 2.0),
    "cond": lambda x, i: lax.cond(i < 3, lambda: TABLE[i], lambda: 0.0),
    "unread": lambda x, i: TABLE[jnp.array([0, i])][0],
    "interp": lambda x, i: jnp.interp(i, x, TABLE),
    "bincount": lambda x, i: jnp.bincount(jnp.array([0, i]), length=2),
}


@pytest.mark.parametrize("name", READS)
def test_a_bad_index_gives_nan_and_a_good_one_its_value(name):
    for index in (3, -4):
        assert np.isnan(checked(READS[name], index)[0]).any()
    for index in (2, -3):
        close(*checked(READS[name], index))


@pytest.mark.parametrize("name", HARMLESS)
def test_a_guarded_index_is_left_alone(name):
    close(*checked(HARMLESS[name], 3))


def test_constant_indices_cost_nothing_unless_they_are_bad():
    def constant(x):
        picked = x[np.array([0, -1])] + x[jnp.array([1, 2])] + x[jnp.arange(2)]
        return jnp.zeros((3, 2)).at[0].set(picked).at[1:, 1].add(x[-1])

    closed = jax.make_jaxpr(constant)(TABLE)
    assert with_checked_indices(closed, [True]) is closed
    assert np.isnan(checked(lambda x, i: x[np.array([0, 3])], 0)[0]).tolist() == [False, True]


def mapped(h=lambda x, step: x + TABLE[step.u]):
    return kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), kx.Sensor(h, 1))


def driven():
    dynamics = kx.LinearDynamics(1, 1, offset=lambda step: TABLE[step.u])
    return kx.Model(kx.Gaussian(0, 1), dynamics, kx.LinearSensor(1, 1))


def flowing():
    dynamics = kx.SDE(lambda x, step: TABLE[step.u] - x, 1.0)
    return kx.Model(kx.Gaussian(0, 1), dynamics, kx.LinearSensor(1, 1))


GIVEN = {"inputs": IDS, "throw": False}
VERBS = {
    "filter": lambda: kx.filter(mapped(), YS, **GIVEN),
    "simulate": lambda: kx.simulate(KEY, mapped(), **GIVEN),
    "forecast": lambda: kx.forecast(driven(), kx.Gaussian(0, 1), **GIVEN),
    "smooth": lambda: kx.smooth(mapped(), YS, kx.UKF(), **GIVEN),
    "parallel": lambda: kx.filter(driven(), YS, parallel=True, **GIVEN),
    "particles": lambda: kx.filter(mapped(), YS, kx.ParticleFilter(50), key=KEY, **GIVEN),
    "ensemble": lambda: kx.filter(mapped(), YS, kx.EnKF(20), key=KEY, **GIVEN),
    "sde": lambda: kx.filter(flowing(), YS, times=np.arange(5), **GIVEN),
    "batch": lambda: kx.batch_estimate(mapped(), YS, **GIVEN),
    "update": lambda: kx.update(
        mapped(), kx.Gaussian(0, 1), 1.0, step=kx.Step(u=3, k=3), throw=False
    )[1],
}


@pytest.mark.filterwarnings("ignore:batch_estimate treats")
@pytest.mark.thorough_except("filter", "simulate", "update")
@pytest.mark.parametrize("verb", VERBS)
def test_a_verb_names_the_row(verb):
    status = VERBS[verb]().status
    assert status.row == 3
    assert "index past the end" in status.message


def test_it_raises_on_xla_too_and_a_mode_is_not_mistaken_for_none(on_xla):
    with pytest.raises(kx.NumericalError, match=r"row 3.*index past the end"):
        kx.log_likelihood(mapped(), YS, inputs=IDS)
    clipped = mapped(lambda x, step: x + TABLE.at[step.u].get(mode="clip"))
    expected = kx.log_likelihood(mapped(), YS, inputs=np.minimum(IDS, 2))
    close(kx.log_likelihood(clipped, YS, inputs=IDS), expected)


def test_an_index_that_only_a_missing_element_reads_spoils_no_value_or_gradient():
    ys = np.array([[1.0, 2.0], [2.0, np.nan], [np.nan, np.nan]])

    @jax.jit
    @jax.value_and_grad
    def likelihood(table, ids):
        return kx.log_likelihood(mapped(lambda x, step: (x + 1) * table[step.u]), ys, inputs=ids)

    padded = likelihood(TABLE, np.array([[0, 1], [2, 99], [99, 99]]))
    plain = likelihood(TABLE, np.array([[0, 1], [2, 0], [0, 0]]))
    assert np.isfinite(padded[1]).all()
    jax.tree.map(close, padded, plain)


def test_live_refuses_the_row_and_goes_on():
    live = kx.Live(mapped(), inputs=0)
    live.step(10.5, u=0)
    with pytest.raises(kx.NumericalError, match=r"row 1.*index past the end"):
        live.step(10.5, u=3)
    live.step(np.nan, u=3)
    live.step(30.5, u=-1)
    close(live.mean, [0.25 + 0.25 * 2.5 / 3.5])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gcc"), reason="it needs gcc")
def test_exported_c_refuses_the_row(tmp_path):
    kx.export_c(mapped(), tmp_path, name="map", inputs=0)
    (tmp_path / "main.c").write_text("""
        #include "map.h"
        int main(void) {
          map_t f;
          map_real good[] = {2}, bad[] = {3}, y[] = {30};
          map_init(&f);
          return map_step(&f, 0, good, y) ? 99 : (int) map_step(&f, 1, bad, y);
        }""")
    subprocess.run(["gcc", "main.c", "map.c", "-lm"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == Cause.SENSOR

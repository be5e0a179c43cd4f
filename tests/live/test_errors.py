"""Bad input and failures raise, and the loop can go on."""

import collections
import datetime
import fractions

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import kalmax as kx
from kalmax._live.layout import by_path, slots_of
from kalmax._live.writers import writer

from ..assertions import close
from ..oracle import scalar_model
from .cases import fresh, seen, walk

GOOD = {"y": {"gps": [0.1, 0.2]}, "t": 1.0, "u": {"wheels": [1.0, 0.0], "tilt": 0.0}}
BAD = [
    ({"y": [0.1, 0.2]}, TypeError, r"y must be a dict with any of \['compass', 'gps'\]"),
    ({"y": {"GPS": [0.1, 0.2]}}, ValueError, "unknown name 'GPS'"),
    ({"y": {"gps": 0.1}}, ValueError, r"y\['gps'\] must have shape \(2,\); got \(\)"),
    ({"y": {"gps": [0.1]}}, ValueError, "must have shape"),
    ({"y": {"gps": np.zeros(1)}}, ValueError, "must have shape"),
    ({"y": {"gps": np.zeros((2, 1))}}, ValueError, "must have shape"),
    ({"y": {"gps": ["1", "2"]}}, TypeError, "must be real numbers"),
    ({"y": {"gps": np.array([1j, 0])}}, TypeError, "must be real numbers"),
    ({"y": {"gps": {"x": 1.0}}}, TypeError, "is a dict"),
    ({"y": {"compass": 3.0, "gps": [np.inf, 0]}}, ValueError, r"y\['gps'\] holds an infinity"),
    ({"y": {"compass": 3.0}, "u": {"tilt": np.nan}}, kx.NumericalError, "sensor's prediction"),
    ({"u": {"wheels": [np.nan, 0.0]}}, kx.NumericalError, r"row 1 \(t=1\.0\): the prediction"),
    ({"u": {"wheels": [9.0, 9.0], "tint": 0}}, ValueError, "unknown name 'tint'"),
    ({"u": {"wheels": 1.0}}, ValueError, r"u\['wheels'\] must have shape"),
    ({"u": [1.0, 0.0]}, TypeError, "u must be a dict"),
    ({"t": None}, ValueError, "t is needed"),
    ({"t": np.nan}, ValueError, "t must be finite"),
    ({"t": np.inf}, ValueError, "t must be finite"),
    ({"t": np.datetime64("NaT", "s")}, ValueError, "t must be finite"),
    ({"t": pd.NaT}, ValueError, "t must be finite"),
    ({"t": "1.0"}, TypeError, "got text"),
    ({"t": [1.0, 2.0]}, ValueError, "one time"),
    ({"t": datetime.datetime(2024, 1, 1)}, TypeError, "t must be numbers, like the earlier rows"),
    ({"t": -9.0}, ValueError, "late"),
]


@pytest.mark.parametrize("history", [0, 0.5])
@pytest.mark.parametrize(("change", "error", "message"), BAD)
def test_a_bad_row_raises_and_loses_nothing(change, error, message, history):
    live, twin = fresh("robot", history), fresh("robot", history)
    for each in live, twin:
        each.step(**GOOD | {"t": 0.0})
    with pytest.raises(error, match=message):
        live.step(**GOOD | change)
    assert seen(live) == seen(twin)
    for each in live, twin:
        each.step({"gps": [0.3, 0.1]}, t=2.0)
    assert seen(live) == seen(twin)


@pytest.mark.parametrize(
    "y",
    [
        (1, np.nan),
        [1, None],
        [np.float32(1), np.float64("nan")],
        np.float32([1, np.nan]),
        np.array([1, np.nan], ">f8"),
        np.array([1.0, 5, np.nan])[::2],
        np.ma.masked_array([1.0, 7.0], [False, True]),
        pd.Series([1, pd.NA], dtype="Int64"),
        [np.timedelta64(10**9, "ns"), None],
        lambda: jnp.asarray(np.array([1, np.nan])),
    ],
)
def test_readings_as_people_hold_them(y):
    live, twin = fresh("robot"), fresh("robot")
    live.step(**GOOD | {"y": {"gps": y() if callable(y) else y, "compass": None}})
    twin.step(**GOOD | {"y": {"gps": np.array([1, np.nan])}})
    assert seen(live) == seen(twin)


def test_inputs_of_any_structure():
    Pair = collections.namedtuple("Pair", "a b")
    example = Pair(np.zeros((2, 2)), collections.OrderedDict(q=np.zeros(()), p=np.zeros(1)))
    vector = np.zeros(6)
    write = writer(jax.tree.structure(example), slots_of(by_path(example)), vector, "u")
    assert write(Pair([[1, 2], [3, 4]], collections.OrderedDict(q=[5], p=6))) == 0
    assert write((None, collections.OrderedDict(q=7, p=None))) == 0b101
    close(vector, [1, 2, 3, 4, 7, 6])
    for value in (None,), 1.0, (None, collections.OrderedDict(p=1, q=2)):
        with pytest.raises(ValueError, match="like the example"):
            write(value)


def test_the_first_row_needs_its_inputs_and_settles_the_clock():
    live = fresh("walk")
    with pytest.raises(ValueError, match="u must be given in full"):
        live.step(1.0, t=datetime.datetime(2024, 1, 1))
    assert (live.t, live.k) == (None, -1)
    live.step(1.0, u=0.0)
    with pytest.raises(ValueError, match="earlier rows had none"):
        live.step(1.0, t=1.0)
    with pytest.raises(ValueError, match="each row needs t"):
        fresh("walk", 5.0).step(1.0, u=0.0)


def test_stamps_that_cannot_be_compared_are_refused():
    live = fresh("walk")
    live.step(1.0, t=datetime.datetime(2024, 1, 1), u=0.0)
    with pytest.raises(TypeError, match="must be dates without a zone"):
        live.step(1.0, t=datetime.datetime(2024, 1, 2, tzinfo=datetime.UTC))
    live = fresh("walk")
    live.step(1.0, t=np.float32(1.7e9), u=0.0)
    with pytest.raises(ValueError, match="too coarse in float32"):
        live.step(1.0, t=np.float32(1.7e9 + 1))


def test_a_singular_update_raises_and_the_loop_goes_on():
    live = kx.Live(scalar_model(Q=0.0, R=0.0))
    live.step(2.0)
    before = seen(live)
    with pytest.raises(kx.NumericalError, match="row 1: the innovation covariance is singular"):
        live.step(3.0)
    with pytest.raises(ValueError, match="made without it"):
        live.step(None, u=1.0)
    assert seen(live) == before
    live.step(None)
    close(live.mean, [2])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"history": -1}, ValueError, "history must be"),
        ({"history": np.inf}, ValueError, "history must be"),
        ({"history": True}, ValueError, "history must be"),
        ({"t0": np.nan}, ValueError, "t0 must be finite"),
        ({"k0": 0.5}, TypeError, "k0 must be one integer"),
        ({"start": 0.0}, ValueError, "dates only"),
        ({"start": np.datetime64("2024"), "t0": 0}, TypeError, "start must be numbers, like t0"),
        ({"method": kx.ParticleFilter(10)}, ValueError, "needs key="),
        ({"inputs": None}, ValueError, "has a control matrix"),
        ({"model": None}, TypeError, "must be a kalmax.Model"),
    ],
)
def test_bad_settings_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        kx.Live(**{"model": walk(), "inputs": 0.0} | options)


def test_what_a_flat_row_cannot_hold_is_refused():
    with pytest.raises(ValueError, match=r"PerRow at model\.sensor\.noise"):
        kx.Live(scalar_model(R=kx.PerRow([1.0, 2.0])))
    with pytest.raises(TypeError, match="is a random key"):
        kx.Live(scalar_model(), inputs=jax.random.key(0))
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda R: kx.Live(scalar_model(R=R)), 1.0)


HUGE = 10**400


@pytest.mark.parametrize(
    "change",
    [
        {"y": {"gps": [HUGE, 0]}},
        {"y": {"gps": (0.0, -HUGE)}},
        {"y": {"gps": [HUGE, None]}},
        {"y": {"gps": np.array([HUGE, 0])}},
        {"y": {"gps": [fractions.Fraction(HUGE), 0]}},
        {"y": {"compass": HUGE}},
        {"u": {"tilt": HUGE}},
        {"u": {"wheels": [1.0, HUGE]}},
        {"t": HUGE},
        {"t": -HUGE},
        {"t": fractions.Fraction(HUGE)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_number_too_large_for_a_float(change):
    test_a_bad_row_raises_and_loses_nothing(change, ValueError, "too large for", 0.5)


def test_a_number_too_large_for_a_single_filter_or_a_setting():
    live = kx.Live(walk(kx.Gaussian(np.float32([0]), np.float32(1))), inputs=0.0)
    for y in [1e300], 1e300, np.array([1e300]), 10**300:
        with pytest.raises(ValueError, match=r"too large for float32|an infinity"):
            live.step(y, t=0.0, u=0.0)
    assert live.k == -1
    for name in "history", "t0", "inputs":
        with pytest.raises(ValueError, match="too large for"):
            kx.Live(walk(), **{"inputs": 0.0, name: HUGE})

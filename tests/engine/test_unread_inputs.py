import jax
import numpy as np
import pytest

import kalmax as kx

PRIOR = kx.Gaussian(0, 1)
WALK = kx.LinearDynamics(1, 1)
SENSOR = kx.LinearSensor(1, 1)
YS = np.array([1.0, 2.0, 1.5])
INPUTS = np.array([0.0, 9.8, 1.0])
KEY = jax.random.key(0)


def pushed(x, step):
    return x + step.u


def model(dynamics=WALK, sensor=SENSOR):
    return kx.Model(PRIOR, dynamics, sensor)


def traced(each, method=None):
    jax.eval_shape(lambda: kx.log_likelihood(each, YS, method, inputs=INPUTS, key=KEY))


IGNORING = {
    "linear": model,
    "function": lambda: model(kx.Dynamics(lambda x, step: x * step.dt, 1)),
    "arima": lambda: kx.models.arima([0.5], [], 1.0),
    "ready": lambda: kx.Model(
        kx.Gaussian([0, 0], 1), kx.models.constant_velocity(1, dims=1), kx.LinearSensor([[1, 0]], 1)
    ),
}
READING = {
    "control": lambda: (model(sensor=kx.LinearSensor(1, 1, control=1)),),
    "helper": lambda: (model(kx.Dynamics(lambda x, step: pushed(x, step), 1)),),
    "noise": lambda: (model(sensor=kx.LinearSensor(1, lambda step: 1 + step[2])),),
    "regression": lambda: (kx.models.superpose(kx.models.regression(1, noise=1.0)),),
    "mode": lambda: (
        model(),
        kx.IMM(dynamics=[WALK, kx.Dynamics(jax.jit(pushed), 1)], transition=np.full((2, 2), 0.5)),
    ),
}


@pytest.mark.parametrize("name", IGNORING)
def test_inputs_that_nothing_reads_draw_a_warning_each_time(name):
    each = IGNORING[name]()
    for _ in range(2):
        with pytest.warns(UserWarning, match="nothing in the model reads them"):
            traced(each)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", READING)
def test_inputs_that_are_read_draw_none(name):
    traced(*READING[name]())


MARKED = model(sensor=kx.LinearSensor(1, kx.learn.positive(1.0)))
VERBS = {
    "simulate": lambda: kx.simulate(KEY, model(), inputs=INPUTS),
    "forecast": lambda: kx.forecast(model(), PRIOR, inputs=INPUTS),
    "live": lambda: kx.Live(model(), inputs=0.0),
    "analysis": lambda: kx.covariance_analysis(model(), inputs=INPUTS),
    "fit": lambda: kx.fit(MARKED, YS, inputs=INPUTS),
    "em": lambda: kx.em(MARKED, YS, inputs=INPUTS),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("verb", VERBS)
def test_other_verbs_warn(verb):
    with pytest.raises(UserWarning, match="nothing in the model reads them"):
        VERBS[verb]()


@pytest.mark.filterwarnings("error")
def test_a_filter_may_ignore_what_drives_its_truth():
    truth = model(kx.LinearDynamics(1, 1, control=1))
    jax.eval_shape(lambda: kx.covariance_analysis(model(), truth_model=truth, inputs=INPUTS))

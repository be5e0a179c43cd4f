"""A tree of every public kind, built with public names alone.

`python -m tests.format_1 FOLDER` saves each, with what its attributes and a run from it give. The
files in `format-1/` were written that way by release 0.1.0, and must never be written again.
"""

import functools
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import kalmax as kx
from kalmax import learn, models

PUBLIC = json.loads(Path(__file__).with_name("public_api.json").read_text())
FORMS = "covariance", "sequential", "sqrt", "potter", "ud", "information"
F, Q, H = np.array([[1, 0.5], [0, 0.9]]), np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[1.0, 0]])
P, YS, TIMES = np.array([[2, 0.5], [0.5, 1]]), np.array([1.0, 3, 2]), np.array([0.5, 1, 2.5])
CASES, RUNS = {}, {}


def case(name, run=None):
    """Register a builder, and a function that puts its tree to use."""

    def register(build):
        CASES[name] = build
        if run is not None:
            RUNS[name] = run
        return build

    return register


def key():
    return jax.random.key(0)


def plain(prior=None, dynamics=None, sensor=None, **options):
    return kx.Model(
        kx.Gaussian([1, -1], P) if prior is None else prior,
        dynamics or kx.LinearDynamics(F, Q),
        sensor or kx.LinearSensor(H, 0.7),
        **options,
    )


def filtered(model, method=None, ys=YS, **options):
    result = kx.filter(model, ys, method, key=key(), **options)
    return {"mean": result.mean[-1], "cov": result.cov[-1], "likelihood": result.log_likelihood}


def resumed(method=None):
    return lambda belief: filtered(plain(belief), method, t0=-1)


def each(run):
    return lambda trees: {name: run(tree) for name, tree in trees.items()}


def final(method=None, prior=None, ys=YS):
    return kx.filter(plain(prior), ys, method, key=key()).final


def swing(x, step):
    return jnp.array([x[1], -jnp.sin(x[0])])


def slip(x, w, step):
    return x + 0.1 * swing(x, step) + w


def first(x, step):
    return x[:1]


def modes():
    dynamics = [kx.LinearDynamics(F, Q), kx.LinearDynamics(F.T, 2 * Q)]
    return kx.IMM(dynamics=dynamics, transition=[[0.9, 0.1], [0.3, 0.7]], probabilities=[0.4, 0.6])


def mixture():
    return kx.Mixture([1, 3], [[0, 1], [2, -1]], [P, Q])


def partly_flat():
    return kx.Information([0, 3], [[0, 0], [0, 2]])


# Beliefs


@case("beliefs", each(resumed()))
def _():
    return {
        "matrix": kx.Gaussian([1, 2], P),
        "scalar": kx.Gaussian([1, 2], 3),
        "factor": kx.Gaussian.from_factor([1, 2], [[1, 2, 3], [4, 5, 7]]),
        "information": kx.Information([1, 2], P),
        "mixture": mixture(),
    }


@case("other-beliefs")
def _():
    return {
        "float32": kx.Gaussian(np.float32([1, 2]), np.float32(P)),
        "long": kx.Gaussian(np.arange(65), 1 + np.arange(65)),
        "uniform": kx.Mixture.uniform(0, 1, 3),
        "split": kx.Mixture.split(kx.Gaussian([1, 2], P), [1, 0]),
        "marginal": mixture().marginal(1),
        "angles": kx.Mixture([1, 2], [3, -3], [0.1, 0.2], space=kx.Angles(0)),
        "weighted": kx.Particles([[0, 1], [2, 4], [3, 3]], [1, 2, 4]),
        "ensemble": kx.Particles([[0, 1], [2, 4], [3, 3]]),
    }


@case("flat", each(resumed()))
def _():
    return {"wholly": kx.Information.flat(2), "partly": partly_flat()}


@case("flat-filtered", each(resumed()))
def _():
    return {
        "unread": final(prior=kx.Information.flat(2), ys=[np.nan] * 3),
        "read_once": final(prior=kx.Information.flat(2), ys=[np.nan, 3, np.nan]),
        "determined": final(prior=kx.Information.flat(2)),
        "partly_unread": final(prior=partly_flat(), ys=[np.nan] * 3),
        "partly_determined": final(prior=partly_flat()),
    }


for form in FORMS:
    case(f"form-{form}", resumed(kx.KF(form=form)))(functools.partial(final, kx.KF(form=form)))


# Markers, methods and models


@case("markers", learn.resolve)
def _():
    covs = [learn.covariance(P), learn.covariance(Q)]
    return {
        "free": learn.free(F),
        "tree": learn.free({"a": 1.5, "b": 2.5}),
        "positive": learn.positive([1, 2]),
        "variance": learn.covariance(3),
        "covariance": learn.covariance(P),
        "variances": learn.diagonal([3, 4]),
        "diagonal": learn.diagonal(np.diag([5, 6])),
        "scale": learn.scale(Q),
        "gaussian": kx.Gaussian(learn.free([1, 2]), learn.diagonal([3, 4])),
        "information": kx.Information(learn.free([1, 2]), learn.covariance(P)),
        "mixture": kx.Mixture(learn.positive([1, 3]), learn.free(F), covs),
        "rows": kx.PerRow(learn.positive([1, 2, 3])),
    }


@case("methods", each(lambda method: filtered(plain(), method)))
def _():
    return {
        "gain": kx.FixedGain([[0.5], [0.2]]),
        "imm": modes(),
        "ensemble": kx.EnKF(8, inflation=learn.positive(1.1)),
        "mixture": kx.MixtureFilter(kx.FixedGain([[0.4], [0.1]])),
        "particles": kx.ParticleFilter(
            8,
            sampler=jax.tree_util.Partial(lambda a, key, x, step: a * x, jnp.array(0.9)),
            log_likelihood=jax.tree_util.Partial(
                lambda r, y, x, step: -((y - x[0]) ** 2) / r, jnp.array(9.0)
            ),
        ),
    }


@case("times", each(lambda times: filtered(plain(None, kx.LinearSDE(-F, Q)), times=times)))
def _():
    dates = np.datetime64("2024-01-01T00:00:00") + np.array([1, 2, 5])
    return {
        "numbers": kx.Times(1.7e9 + TIMES),
        "dates": kx.Times(dates, t0=dates[0] - 1, start=dates[0] - 60),
    }


@case("rows")
def _():
    readings = {"a": ([0.0, 2], [1, 2]), "b": ([1.0], [3], [7])}
    return {
        "merged": kx.merge(readings, ([0.0, 1], [5, 6])),
        "step": kx.Step(1.5, 0.5, np.array([1.0, 2]), 3),
        "values": kx.PerRow([1, 2, 3]),
    }


@case("linear-model", lambda model: filtered(model, ys={"a": YS, "b": -YS}, inputs=TIMES))
def _():
    dynamics = kx.LinearDynamics(F, Q, control=[[1], [2]], offset=[0.1, 0.2], noise_gain=P)
    a = kx.LinearSensor(H, kx.PerRow([4, 5, 6]), control=0.3, offset=0.4, noise_gain=1.5)
    b = kx.LinearSensor([[1, 2]], 9, gate=kx.SigmaGate(4))
    return plain(None, dynamics, {"a": a, "b": b}, cross_cov={"a": [[0.1], [0.05]]})


@case("models", each(lambda model: filtered(model, times=TIMES, inputs=TIMES)))
def _():
    linear = kx.LinearSDE(-F, Q, control=[[1], [2]], offset=[0.1, 0.2], noise_gain=P)
    sde, sensor = kx.SDE(swing, 0.2, noise_gain=[[0], [1]]), kx.Sensor(first, 2, noise_gain=0.6)
    drift, law = models.gauss_markov(4, 3), kx.Mixture([3, 1], [0, 1], [1, 4])
    varying = plain(None, models.constant_velocity(0.3, dims=1), sensor)
    return {
        "functions": plain(
            None,
            kx.Dynamics(slip, Q, additive=False),
            kx.Sensor(first, law, gate=kx.ChiSquareGate(0.9999)),
            space=kx.Product((kx.Angles(0), 1), (None, 1)),
        ),
        "linear_sde": plain(None, linear),
        "sde": plain(None, sde, sensor),
        "constant": plain(None, kx.discretize(linear, 0.5)),
        "euler": plain(None, kx.discretize(sde, 0.1, scheme="euler")),
        "shaped": kx.add_shaping_filter(
            plain(), drift, kx.Gaussian(0.5, 4), into_sensor=2, into_state=[[1], [0.5]]
        ),
        "changed": kx.change_variables(varying, state=P, measurement=3),
    }


@case("shaped-marked", filtered)
def _():
    model = plain(kx.Gaussian(learn.free([1, 2]), P), kx.LinearDynamics(F, learn.scale(Q)))
    prior = kx.Gaussian(0.5, learn.positive(4))
    return kx.add_shaping_filter(model, models.gauss_markov(4, 3), prior, into_sensor=2)


@case("season", lambda model: filtered(model, ys=[1.0, 5, 2, 0, 3, 7, 3]))
def _():
    return models.trend_and_season(4, level=1, slope=2, season=3, noise=4, harmonics=1)


def ready_dynamics():
    """Each with the size of its state and of its input."""
    return {
        "velocity": (models.constant_velocity([1, 2]), 4, 1),
        "fixed": (models.constant_velocity(learn.positive(2), dt=0.5), 4, 1),
        "acceleration": (models.constant_acceleration(3, dims=1), 3, 1),
        "turn": (models.coordinated_turn(1, 2), 5, 1),
        "unicycle": (models.unicycle([1, 2, 3], input_noise=[4, 5]), 3, 2),
        "attitude": (models.attitude(1e-3, 2e-3), 7, 3),
        "markov": (models.gauss_markov(2, 3), 1, 1),
        "singer": (models.singer(2, learn.positive(3), dims=1), 3, 1),
        "hill": (models.clohessy_wiltshire(0.1, 2), 4, 1),
        "orbit": (models.two_body(0.1, mu=0.2, j2=0.01, radius=0.5, spin=0.03), 6, 1),
        "fall": (models.falling_body(0.1, gravity=2, air_density=0.3, scale_height=4), 3, 1),
        "spring": (models.resonator(0.1, 2, 0.3, force=4), 2, 1),
    }


def moved(dynamics):
    results = {}
    for name, (_, size, inputs) in ready_dynamics().items():
        space = kx.Quaternion(0) if name == "attitude" else None
        step = kx.Step(1.0, 0.25, 1.0 + np.arange(inputs))
        result = kx.transition_matrix(dynamics[name], np.full(size, 0.5), step=step, space=space)
        results[name] = {"state": result.state, "matrix": result.matrix, "noise": result.noise_cov}
    return results


@case("ready-dynamics", moved)
def _():
    return {name: dynamics for name, (dynamics, _, _) in ready_dynamics().items()}


def sensed(sensors):
    model = kx.Model(kx.Gaussian([0.5] * 4, 1), kx.LinearDynamics(np.eye(4), 1), sensors)
    result = kx.forecast(model, model.prior, steps=1)
    return {"mean": result.measurement_mean, "cov": result.measurement_cov}


@case("ready-sensors", sensed)
def _():
    return {
        "position": models.position_sensor(1, size=4),
        "range": models.range_sensor(2, point=[3, 4]),
        "bearing": models.bearing_sensor(0.1, point=[5, 6]),
        "both": models.range_bearing_sensor([3, 0.2], point=[7, 8], heading=2),
        "rate": models.range_rate_sensor(4, point=[9, 1]),
        "direction": models.direction_sensor(0.3, [0, 0.6, 0.8]),
    }


# Results


def filter_case(name, method, prior=None, again=None):
    def build():
        return kx.filter(plain(prior and prior()), YS, method and method(), key=key())

    case(name, lambda result: resumed(again and again())(result.final))(build)


filter_case("filter", None)
filter_case("filter-sqrt", lambda: kx.KF(form="sqrt"))
filter_case("filter-ud", lambda: kx.KF(form="ud"))
filter_case("filter-unscented", kx.UKF)
filter_case("filter-flat", None, lambda: kx.Information.flat(2))
filter_case("filter-partly-flat", None, partly_flat)
filter_case("filter-mixture", kx.MixtureFilter, mixture, kx.MixtureFilter)
filter_case("filter-imm", modes, again=modes)
filter_case("filter-particles", lambda: kx.ParticleFilter(8, store=True, allow_collapse=True))
filter_case("filter-ensemble", lambda: kx.EnKF(8))


def long_reading(prior=None, method=None):
    sensor = kx.LinearSensor(np.cos(np.arange(140.0)).reshape(70, 2), 1 + np.arange(70))
    ys = np.sin(np.arange(140.0)).reshape(2, 70)
    return kx.filter(plain(prior, None, sensor), ys, method, key=key())


def study():
    return kx.monte_carlo(key(), plain(), trials=8, steps=3)


def marked():
    return plain(None, kx.LinearDynamics(F, learn.scale(Q)), kx.LinearSensor(H, learn.positive(2)))


LINE, SERIES = np.array([[1.0, 0], [1, 1], [1, 3]]), 3 * np.sin(np.arange(12.0) ** 2)
CASES |= {
    "long-reading": long_reading,
    "long-reading-information": lambda: long_reading(method=kx.KF(form="information")),
    "long-reading-flat": lambda: long_reading(kx.Information.flat(2)),
    "long-reading-ensemble": lambda: long_reading(method=kx.EnKF(8)),
    "filter-named": lambda: kx.filter(
        CASES["linear-model"](), {"a": YS, "b": [1, np.nan, 90]}, inputs=TIMES
    ),
    "failure": lambda: (
        kx.filter(
            plain(kx.Gaussian([0, 0], 0), None, kx.LinearSensor(H, 0)), YS, throw=False
        ).status
    ),
    "update": lambda: kx.update(plain(), plain().prior, 2.0),
    "smooth": lambda: kx.smooth(plain(), YS),
    "smooth-flat": lambda: kx.smooth(plain(kx.Information.flat(2)), YS),
    "paths": lambda: kx.sample_paths(key(), plain(), YS, paths=2),
    "forecast": lambda: kx.forecast(plain(), plain().prior, steps=2),
    "simulation": lambda: kx.simulate(key(), plain(), steps=2),
    "track": lambda: kx.riccati(plain(None, kx.LinearSDE(-F, Q)), times=TIMES),
    "moments": lambda: kx.transform(jnp.sin, plain().prior, kx.UKF()),
    "transition": lambda: kx.transition_matrix(kx.LinearDynamics(F, Q), YS[:2], step=kx.Step()),
    "steady-state": lambda: kx.steady_state(plain()),
    "observability": lambda: kx.observability(plain()),
    "covariance-analysis": lambda: kx.covariance_analysis(
        plain(), steps=3, truth_model=plain(kx.Gaussian([0, 0], Q))
    ),
    "bound": lambda: kx.cramer_rao(key(), plain(), trials=4, steps=3),
    "model-check": lambda: kx.check_model(
        plain(), truth_model=plain(None, kx.LinearDynamics(F, 2 * Q)), steps=3
    ),
    "least-squares": lambda: kx.least_squares(LINE, YS, 2.0),
    "recursive-least-squares": lambda: kx.recursive_least_squares(LINE, YS, 2.0),
    "nonlinear-least-squares": lambda: kx.nonlinear_least_squares(
        lambda x: jnp.exp(LINE @ x), [0.0, 0.0], YS, 2.0
    ),
    "batch-estimate": lambda: kx.batch_estimate(
        plain(None, kx.LinearDynamics(F, 0)), YS, max_steps=5
    ),
    "study": study,
    "comparison": lambda: kx.compare(
        key(), plain(), {"best": kx.KF(), "a": kx.FixedGain([[0.5], [0.2]])}, trials=8, steps=3
    ),
    "fit": lambda: kx.fit(marked(), SERIES, max_steps=2, progress=False, throw=False),
    "em": lambda: kx.em(marked(), SERIES, max_steps=2, progress=False, throw=False),
}


def attributes(value):
    """The documented attributes of an object of a public class; none for any other."""
    kinds = [f"kalmax.{kind.__name__}" for kind in type(value).__mro__]
    kind = next((kind for kind in kinds if kind in PUBLIC), None)
    names = [name.rpartition(".")[2] for name in PUBLIC if name.startswith(f"{kind}.")]
    found = {name: getattr(value, name, None) for name in names if name != "__init__"}
    return {name: each for name, each in found.items() if not callable(each)}


def observed(value, name):
    """Every number and word that public names reach, by its path."""
    if isinstance(value, jax.Array | np.ndarray | np.generic | int | float | str):
        array = np.asarray(value)
        return {name: array.astype(str) if array.dtype == object else array}
    if isinstance(value, dict):
        parts = value
    elif type(value) in (tuple, list):
        parts = dict(enumerate(value))
    else:
        parts = attributes(value)
    return {k: v for part in parts for k, v in observed(parts[part], f"{name}.{part}").items()}


if __name__ == "__main__":
    kx.configure()
    folder = Path(sys.argv[1])
    for name in sys.argv[2:] or CASES:
        tree = CASES[name]()
        values = observed(tree, "tree") | observed(RUNS.get(name, lambda _: None)(tree), "run")
        kx.save(folder / f"{name}.npz", tree)
        np.savez_compressed(folder / f"{name}.values.npz", **values)

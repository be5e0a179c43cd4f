import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize

import kalmax as kx
from kalmax import learn

from ..assertions import close
from ..oracle import System, scalar_model

OPTIMISE = True
KEY = jax.random.key(0)
WORLD = kx.simulate(KEY, scalar_model(F=0.9, Q=0.5, R=2.0), steps=400)


def marked(Q=1.0, R=1.0):
    return scalar_model(F=0.9, Q=learn.positive(Q), R=learn.positive(R))


def noises(model):
    return np.array([model.dynamics.noise, model.sensor.noise])


def by_hand(noises, ys, F=0.9):
    """Minus the log-likelihood of `marked`, and its means and variances."""
    m, P, loss, rows = 0.0, 1.0, 0.0, []
    for y in np.ravel(ys):
        if not np.isnan(y):
            S = P + noises[1]
            loss += (np.log(2 * np.pi * S) + (y - m) ** 2 / S) / 2
            m, P = m + P / S * (y - m), P * noises[1] / S
        rows.append((m, P))
        m, P = F * m, F**2 * P + noises[0]
    return loss, *np.transpose(rows)


def optimum(loss, size=2):
    options = {"xatol": 1e-7, "fatol": 1e-10}
    return np.exp(
        minimize(lambda x: loss(np.exp(x)), np.zeros(size), method="Nelder-Mead", options=options).x
    )


BEST = optimum(lambda x: by_hand(x, WORLD.measurements)[0])


def test_markers_stay_valid_under_any_step():
    P = np.array([[4.0, -1], [-1, 1]])
    tree = {
        "full": learn.covariance(P),
        "diagonal": learn.diagonal(np.diag([1, 2])),
        "scale": learn.scale(P),
        "fixed": P,
    }
    close(list(learn.resolve(tree).values()), [np.diag([1, 2]), P, P, P], atol=1e-12)
    free, fixed = learn.partition(tree)
    assert [leaf.size for leaf in jax.tree.leaves(free)] == [2, 4, 1]
    for step in -1e4, 3.0, 1e4:
        moved = learn.resolve(eqx.combine(jax.tree.map(lambda x, step=step: x + step, free), fixed))
        for cov in moved.values():
            kx.Gaussian([0, 0], cov)  # It refuses what is not a covariance.
            assert (np.diag(cov) > 0).all()


def test_the_default_optimiser_finds_the_optimum():
    fit = kx.fit(marked(1e3, 1e-3), WORLD.measurements)
    close(noises(fit.model), BEST, 1e-4)
    close(fit.loss, by_hand(BEST, WORLD.measurements)[0])
    assert fit.converged
    assert (np.diff(fit.history) <= 0).all()
    assert fit.params.dynamics.F is None
    assert fit.model.dynamics.F == 0.9
    assert "dynamics.noise = " in str(fit)
    assert not kx.fit(marked(1e3, 1e-3), WORLD.measurements, max_steps=2).converged


def test_the_progress_bar(capsys):
    kx.fit(marked(), WORLD.measurements, progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_float32_converges():
    model = scalar_model(
        F=0.9,
        Q=learn.positive(np.float32(30)),
        R=learn.positive(np.float32(0.1)),
        mean=np.float32(0),
    )
    fit = kx.fit(model, np.float32(WORLD.measurements))
    assert fit.converged
    assert fit.loss.dtype == np.float32
    close(noises(fit.model), BEST, 2e-2)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.lbfgs()])
def test_any_optax_optimiser(optimizer):
    fit = kx.fit(marked(), WORLD.measurements, optimizer=optimizer)
    assert fit.converged
    close(noises(fit.model), BEST, 1e-3)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(30.0)])
def test_a_step_at_which_the_filter_fails_is_shortened(optimizer):
    model = scalar_model(F=0.9, Q=learn.free(0.9), R=BEST[1])
    fit = kx.fit(model, WORLD.measurements, optimizer=optimizer, max_steps=30)
    assert np.isfinite(fit.history).all()
    assert fit.model.dynamics.noise >= 0
    assert optimizer is not None or abs(fit.model.dynamics.noise - BEST[0]) < 1e-4


def test_a_start_at_which_the_filter_fails_is_reported():
    with pytest.raises(kx.NumericalError, match="not a covariance"):
        kx.fit(
            eqx.tree_at(
                lambda m: m.dynamics.noise.raw,
                scalar_model(F=0.9, Q=learn.free(0.9), R=1.0),
                jnp.array(-1.0, float),
            ),
            WORLD.measurements,
        )


def test_tuning_to_an_edge_ends_cleanly_and_is_flagged():
    ys = np.resize([1.0, -1], (400, 1))
    fit = kx.fit(marked(), ys)
    assert fit.converged
    assert 0 < fit.model.dynamics.noise < 1e-6
    assert fit.unidentified == ["dynamics.noise"]
    close(fit.stderr.sensor.noise, (2 / 400) ** 0.5, 1e-2)


@pytest.mark.thorough
def test_tied_values_a_prior_and_what_cannot_be_identified():
    def tied(params):
        return scalar_model(F=0.9, Q=params["q"], R=4 * params["q"])

    fit = kx.fit(
        tied,
        WORLD.measurements,
        params={"q": learn.positive(1.0)},
        log_prior=lambda p: -100 * p["q"],
    )
    close(
        fit.params["q"],
        optimum(lambda q: by_hand([q[0], 4 * q[0]], WORLD.measurements)[0] + 100 * q[0], 1)[0],
        1e-5,
    )

    params = {
        name: learn.positive(start) for name, start in zip("abr", (0.2, 0.4, 1.0), strict=True)
    }
    fit = kx.fit(
        lambda p: scalar_model(F=0.9, Q=p["a"] + p["b"], R=p["r"]),
        WORLD.measurements,
        params=params,
    )
    assert fit.unidentified == ["a", "b"]
    close(fit.stderr["r"], kx.fit(marked(), WORLD.measurements).stderr.sensor.noise, 1e-3)


def regress(X, y, **options):
    """A regression fitted from zero, then least squares' coefficients and their standard errors."""
    control = learn.free(np.zeros((1, X.shape[1])))
    sensor = kx.LinearSensor(1, learn.positive(1.0), control=control)
    model = kx.Model(kx.Gaussian(0, 0), kx.LinearDynamics(1, 0), sensor)
    norms = np.linalg.norm(X, axis=0)
    inverse = np.linalg.pinv(X / norms) / norms[:, None]
    errors = np.sqrt(np.mean((y - X @ inverse @ y) ** 2) * np.sum(inverse**2, axis=1))
    return kx.fit(model, y, inputs=X, **options), inverse @ y, errors


ONES, YEARS = np.ones(200), np.linspace(0, 24, 200)
TREND = 3 + 0.5 * YEARS + np.random.default_rng(0).normal(size=200)


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (np.c_[ONES, YEARS], 1e-9 * TREND),
        (np.c_[ONES, YEARS], 1e9 * TREND),
        (np.c_[1e-9 * ONES, 1e9 * YEARS], TREND),
        (np.c_[ONES, YEARS + 2000], TREND),
        (np.c_[ONES, YEARS + 1e5], TREND),
    ],
)
def test_free_values_in_any_units_and_closely_correlated(X, y):
    fit, exact, errors = regress(X, y)
    assert fit.converged
    close((fit.params.sensor.control[0] - exact) / errors, 0, 1e-4, atol=1e-5)
    close(fit.stderr.sensor.control[0] / errors, 1, 1e-4)


def test_collinear_values_are_flagged_and_a_stall_among_them_is_not_convergence():
    fit = regress(np.c_[YEARS, 3 * YEARS], TREND)[0]
    assert fit.converged
    assert fit.unidentified == ["sensor.control"]
    fit, exact, errors = regress(np.c_[ONES, YEARS + 1e7], TREND)
    assert fit.converged == (np.abs(fit.params.sensor.control[0] - exact) < errors / 10).all()


@pytest.mark.thorough
def test_one_large_value_among_many_free_ones():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 110))
    y = X.sum(axis=1) + rng.normal(size=400)
    X[:, 0] *= 1e-8
    fit, exact, errors = regress(X, y)
    assert fit.converged
    close((fit.params.sensor.control[0] - exact) / errors, 0, 1e-3, atol=1e-3)


def test_an_optax_optimiser_left_on_a_plateau_has_not_converged():
    fit = kx.fit(marked(1e-12, 4.0), WORLD.measurements, optimizer=optax.sgd(1.0))
    assert fit.loss > by_hand(BEST, WORLD.measurements)[0] + 10
    assert not fit.converged


def test_a_marker_outside_params_is_refused():
    with pytest.raises(ValueError, match=r"marker at sensor\.noise.*Move it into params"):
        kx.fit(
            lambda p: scalar_model(Q=p, R=learn.positive(5.0)),
            WORLD.measurements,
            params=learn.positive(1.0),
        )


def test_losses_against_a_truth_with_gaps():
    truth = np.where(np.arange(400) % 3, WORLD.states[:, 0], np.nan)

    def density(x):
        _, m, P = by_hand(x, WORLD.measurements)
        return np.nansum(np.log(2 * np.pi * P) + (truth - m) ** 2 / P) / 2

    fit = kx.fit(marked(), WORLD.measurements, loss="truth_density", truth=truth)
    close(noises(fit.model), optimum(density), 1e-3)
    close(fit.loss, density(noises(fit.model)))

    def own(result, truth):
        return jnp.sum(jnp.where(jnp.isnan(truth), 0, result.mean - jnp.nan_to_num(truth)) ** 2)

    best = optimum(lambda q: np.nansum((truth - by_hand([q[0], 2], WORLD.measurements)[1]) ** 2), 1)
    for loss in "squared_error", own:
        fit = kx.fit(
            scalar_model(F=0.9, Q=learn.positive(9.0), R=2),
            WORLD.measurements,
            loss=loss,
            truth=truth,
        )
        close(fit.model.dynamics.noise, best[0], 1e-3)


@pytest.mark.thorough
def test_batches_padded_and_in_minibatches():
    sequences = np.split(np.array(WORLD.measurements), np.cumsum([30, 50, 40, 60, 70, 20, 50]))
    best = optimum(lambda x: sum(by_hand(x, ys)[0] for ys in sequences))
    times = [np.arange(len(ys)) for ys in sequences]
    close(noises(kx.fit(marked(), sequences, batch=True, times=times).model), best, 1e-4)
    close(noises(kx.fit(marked(), sequences, batch=4, key=KEY).model), best, 2e-2)


def test_an_unstable_model_does_not_fail_in_the_padding():
    rng = np.random.default_rng(0)
    sequences = [rng.normal(size=200), rng.normal(size=10)]
    model = scalar_model(F=10.0, Q=learn.positive(1.0))
    padded = np.stack([sequences[0], np.r_[sequences[1], np.full(190, np.nan)]])[..., None]
    best = optimum(lambda q: sum(by_hand([q[0], 1], ys, 10)[0] for ys in sequences), 1)
    for ys in sequences, padded:
        fit = kx.fit(model, ys, batch=True, missing=ys is padded)
        close(fit.model.dynamics.noise, best[0], 1e-5, atol=1e-7)
        close(fit.loss, sum(by_hand([best[0], 1], ys, 10)[0] for ys in sequences))


def test_the_truth_of_a_ragged_batch_counts_past_its_last_reading():
    ys, truth = (
        np.split(np.array(x[:, 0]), [30, 130, 200]) for x in (WORLD.measurements, WORLD.states)
    )
    ys[0][-5:], truth[1][-5:] = np.nan, np.nan

    def density(x):
        rows = [(t, *by_hand(x, y)[1:]) for y, t in zip(ys, truth, strict=True)]
        return sum(np.nansum(np.log(2 * np.pi * P) + (t - m) ** 2 / P) / 2 for t, m, P in rows)

    fit = kx.fit(marked(), ys, batch=True, loss="truth_density", truth=truth)
    close(noises(fit.model), optimum(density), 1e-4)
    close(fit.loss, density(noises(fit.model)))


def test_a_loss_function_is_refused_on_unequal_lengths():
    with pytest.raises(ValueError, match=r"unequal lengths.*Pad them"):
        kx.fit(marked(), [np.zeros(3), np.zeros(5)], batch=True, loss=lambda r, _: r.cov.sum())


@pytest.mark.parametrize("batch", [True, 32])
@pytest.mark.parametrize(("shape", "size"), [((50,), 1), ((50, 1), 1), ((50, 2), 2)])
def test_one_sequence_is_not_a_batch(batch, shape, size):
    model = scalar_model(H=np.ones((size, 1)), Q=learn.positive(1.0))
    with pytest.raises(ValueError, match="is one sequence"):
        kx.fit(model, np.zeros(shape), batch=batch)


@pytest.mark.parametrize("name", ["times", "inputs", "truth"])
def test_a_list_must_match_the_lengths_of_the_sequences(name):
    ys = [np.zeros(3), np.zeros(5)]
    loss = "squared_error" if name == "truth" else "likelihood"
    with pytest.raises(ValueError, match=f"Sequence 0 of {name} must have 3 rows"):
        kx.fit(marked(), ys, batch=True, loss=loss, **{name: [np.arange(5.0), np.arange(3.0)]})


def test_times_of_a_batch_must_be_as_long_as_its_rows():
    with pytest.raises(ValueError, match="times must have 5 rows"):
        kx.fit(marked(), np.zeros((2, 5, 1)), times=np.tile(np.arange(3.0), (2, 1)))


def test_a_list_of_sequences_may_share_its_inputs():
    dynamics = kx.LinearDynamics(0.9, learn.positive(1.0), control=1)
    model = kx.Model(kx.Gaussian(0, 1), dynamics, kx.LinearSensor(1, 2))
    ys, inputs = np.array(WORLD.measurements[:60]).reshape(2, 30, 1), np.sin(np.arange(30.0))
    listed, stacked = (kx.fit(model, y, batch=True, inputs=inputs) for y in (list(ys), ys))
    close(noises(listed.model), noises(stacked.model))


@pytest.mark.thorough
def test_fit_under_jit_and_vmap():
    halves = WORLD.measurements.reshape(2, 200, 1)
    fits = jax.jit(jax.vmap(lambda ys: kx.fit(marked(), ys)))(halves)
    assert fits.converged.all()
    close(
        noises(fits.model).T, [optimum(lambda x, ys=ys: by_hand(x, ys)[0]) for ys in halves], 1e-3
    )


@pytest.mark.parametrize("start", [1e-3, 1.0, 1e3])
def test_a_gate_cannot_raise_the_score_by_rejecting(start):
    ys = np.array(WORLD.measurements)
    ys[::40] += 40
    sensor = kx.LinearSensor(1, learn.positive(2 * start), gate=kx.ChiSquareGate(0.8))
    fit = kx.fit(
        kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(0.9, learn.positive(0.5 * start)), sensor), ys
    )
    ys[::40] = np.nan
    close(noises(fit.model), optimum(lambda x: by_hand(x, ys)[0]), 0.1)


def test_one_em_step_equals_the_textbook_step():
    system = System.random(0, n=2, T=8)
    F, Q, H, R = (x[0] for x in (system.F, system.Q, system.H, system.R))
    ys = np.random.default_rng(0).normal(size=(8, 2))
    system = system.with_(
        **{k: np.array([v] * 8) for k, v in zip("FQHR", (F, Q, H, R), strict=True)},
        b=0 * ys,
        d=0 * ys,
        ys=ys,
    )
    mean, cov, _ = system.given(8)
    moments = cov + np.einsum("ki,lj->kilj", mean, mean)
    own, lagged = moments[range(8), :, range(8)], moments[range(1, 8), :, range(7)].sum(axis=0)
    new_F, new_H = (
        lagged @ np.linalg.inv(own[:-1].sum(axis=0)),
        ys.T @ mean @ np.linalg.inv(own.sum(axis=0)),
    )
    model = kx.Model(
        kx.Gaussian(learn.free(system.m0), learn.covariance(system.P0)),
        kx.LinearDynamics(learn.free(F), learn.covariance(Q)),
        kx.LinearSensor(learn.free(H), learn.covariance(R)),
    )
    stepped = kx.em(model, ys, max_steps=1).model
    close([stepped.dynamics.F, stepped.sensor.H, stepped.prior.cov], [new_F, new_H, cov[0, :, 0]])
    close(stepped.dynamics.noise, (own[1:].sum(axis=0) - new_F @ lagged.T) / 7)
    close(stepped.sensor.noise, (ys.T @ ys - new_H @ mean.T @ ys) / 8)
    close(stepped.prior.mean, mean[0])


def test_em_climbs_to_the_optimum_across_gaps():
    ys = np.where(np.arange(400)[:, None] % 7, WORLD.measurements, np.nan)
    fit = kx.em(
        scalar_model(F=0.9, Q=learn.scale(1.0), R=learn.diagonal([1.0])), ys, tolerance=1e-13
    )
    assert fit.converged
    assert (np.diff(fit.history) < 1e-10).all()
    close(
        [fit.model.dynamics.noise, fit.model.sensor.noise[0]],
        optimum(lambda x: by_hand(x, ys)[0]),
        1e-3,
    )
    with pytest.raises(ValueError, match=r"Use kalmax\.fit"):
        kx.em(scalar_model(F=learn.positive(0.9)), ys)


def test_em_refuses_what_it_cannot_move():
    companion = kx.LinearDynamics(learn.free(np.eye(2)), learn.scale(np.ones((2, 2))))
    for name, model in (
        ("the prior's mean", scalar_model(mean=learn.free([0.0]), P0=0)),
        ("F", scalar_model(F=learn.free(0.9), Q=0)),
        ("F", kx.Model(kx.Gaussian([0, 0], 1), companion, kx.LinearSensor([[1, 0]], 1))),
        ("the H of the sensor", scalar_model(H=learn.free(1.0), R=0)),
    ):
        with pytest.raises(ValueError, match=rf"cannot move {name}.*Use kalmax\.fit"):
            kx.em(model, WORLD.measurements)


def test_em_does_not_take_a_crawl_for_convergence():
    best = by_hand(BEST, WORLD.measurements)[0]
    crawl, climb = (kx.em(marked(Q), WORLD.measurements) for Q in (1e-8, 1.0))
    assert crawl.loss > best + 10
    assert not crawl.converged
    assert climb.converged
    assert climb.loss < best + 1e-3


def test_innovation_tests_agree_with_statsmodels_and_catch_a_wrong_model():
    from statsmodels.stats.diagnostic import acorr_ljungbox

    result = kx.filter(scalar_model(F=0.9, Q=0.5, R=2.0), WORLD.measurements)
    right = kx.innovation_tests(result)
    whitened = np.ravel(result.innovation) / np.sqrt(np.ravel(result.innovation_cov))
    close(right.whiteness_p_value, acorr_ljungbox(whitened, [10]).lb_pvalue.iloc[0])
    close(right.nis_ratio, np.mean(result.nis))
    assert right.white
    assert right.consistent
    wrong = kx.innovation_tests(kx.filter(scalar_model(F=0.9, Q=0.01, R=2.0), WORLD.measurements))
    assert "too large" in str(wrong)
    assert "correlated" in str(wrong)


@pytest.mark.thorough
def test_a_network_learns_to_distrust_bad_readings():
    class Distrust(eqx.Module):
        network: eqx.nn.MLP

        def __call__(self, step):
            return jnp.exp(self.network(step.u))

    rng = np.random.default_rng(0)
    states = np.cumsum(rng.normal(0, 0.3, (64, 50, 1)), axis=1)
    quality = rng.random((64, 50, 1))
    ys = states + rng.normal(size=states.shape) * np.where(quality < 0.3, 5, 0.2)

    def filtered(model, rows):
        return jax.vmap(lambda y, u: kx.filter(model, y, inputs=u))(ys[rows], quality[rows])

    free, fixed = learn.partition(
        scalar_model(Q=0.09, R=learn.free(Distrust(eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=KEY))))
    )
    optimizer = optax.adam(0.05)

    @eqx.filter_jit
    def train(free, state):
        gradient = jax.grad(
            lambda free: -filtered(eqx.combine(free, fixed), slice(48)).log_likelihood.mean()
        )(free)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(free, updates), state

    state = optimizer.init(free)
    for _ in range(200):
        free, state = train(free, state)

    @eqx.filter_jit
    def held_out_error(model):
        return jnp.mean((filtered(model, slice(48, None)).mean - states[48:]) ** 2)

    best_constant = min(
        held_out_error(scalar_model(Q=0.09, R=R)) for R in np.geomspace(0.01, 100, 40)
    )
    assert held_out_error(eqx.combine(free, fixed)) < 0.3 * best_constant


@pytest.mark.thorough
def test_a_learned_transition_matrix_holds_probabilities():
    modes = [kx.LinearDynamics(1, 0.1), kx.LinearDynamics(1, 4)]
    imm = kx.IMM(dynamics=modes, transition=kx.learn.positive([[0.9, 0.1], [0.2, 0.8]]))
    ys = np.random.default_rng(0).normal(size=20).cumsum()
    fit = kx.fit(scalar_model(), ys, imm, max_steps=3)
    again = kx.IMM(dynamics=modes, transition=fit.method.transition)
    close(fit.method.transition.sum(axis=1), 1)
    close(-kx.log_likelihood(fit.model, ys, again), fit.loss)
    assert "`method`" in str(fit)


@pytest.mark.thorough
def test_particles_claim_no_standard_errors():
    model, method = scalar_model(R=kx.learn.positive(2.0)), kx.ParticleFilter(50)
    fit = kx.fit(model, [0.5, 1, 0.2], method, key=jax.random.key(0), max_steps=1)
    assert fit.ok
    assert fit.stderr is None

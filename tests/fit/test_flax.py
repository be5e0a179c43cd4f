"""Flax modules as the parts of a model."""

import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

nnx = pytest.importorskip("flax.nnx")
nn = pytest.importorskip("flax.linen")

KEY, YS = jax.random.key(0), np.random.default_rng(0).normal(size=(6, 1))
KEYS = {"key": jax.random.split(KEY, len(YS))}
ROLES = "dynamics", "sensor", "noise"


def holding(net, role="dynamics"):
    """A scalar model. `net` takes `(x, step)`, or as a noise `(step)`."""
    dynamics = kx.Dynamics(net, 0.1) if role == "dynamics" else kx.LinearDynamics(0.9, 0.1)
    noise = net if role == "noise" else 1.0
    sensor = kx.Sensor(net, noise) if role == "sensor" else kx.LinearSensor(1, noise)
    return kx.Model(kx.Gaussian(0.0, 1.0), dynamics, sensor)


def features(arguments):
    return arguments[0] if len(arguments) == 2 else jnp.ones(1) * arguments[0].t


class Net(nnx.Module):
    def __init__(self, norm=True, dropout=True):
        rngs, wide = nnx.Rngs(0), {"param_dtype": jnp.float64}
        self.layer = nnx.Linear(1, 1, rngs=rngs, **wide)
        self.norm = nnx.BatchNorm(1, rngs=rngs, **wide) if norm else None
        self.dropout = nnx.Dropout(0.5, rngs=rngs) if dropout else None
        self.offset = jnp.ones(1)

    def __call__(self, *arguments):
        h = self.layer(features(arguments))
        h = self.norm(h.astype(jnp.float32)) if self.norm else h
        return self.offset + jnp.tanh(self.dropout(h) if self.dropout else h)


class Linen(nn.Module):
    norm: bool = False
    dropout: bool = False

    @nn.compact
    def __call__(self, *arguments):
        h = nn.Dense(1, param_dtype=jnp.float64)(features(arguments))
        h = nn.BatchNorm(use_running_average=not self.norm)(h[None])[0]
        return 1 + jnp.tanh(nn.Dropout(0.5, deterministic=not self.dropout)(h))


class Parent(nn.Module):
    prime: bool = True
    closure: bool = False
    norm: bool = False
    dropout: bool = False

    @nn.compact
    def __call__(self, ys):
        net = Linen(self.norm, self.dropout)
        if self.prime and self.is_initializing():
            net(jnp.zeros(1), kx.Step())
            if self.norm or self.dropout:
                return 0
        return kx.log_likelihood(holding((lambda x, s: net(x, s)) if self.closure else net), ys)


def evaluating():
    net = Net()
    net.eval()
    return net


def bound():
    return Linen().bind(Linen().init(KEY, jnp.zeros(1), kx.Step()))


def by_hand(net, role):
    """The EKF's log-likelihood, calling the network directly."""
    m, P, total = jnp.zeros(1), 1.0, 0.0
    for k, y in enumerate(YS):
        step = kx.Step(t=float(k))

        def linearised(wanted, slope, m, step=step):
            if role != wanted:
                return slope * m, slope
            value, tangent = jax.jvp(lambda x: net(x, step), (m,), (jnp.ones(1),))
            return value, tangent[0]

        if k:
            m, F = linearised("dynamics", 0.9, m)
            P = F * P * F + 0.1
        z, H = linearised("sensor", 1.0, m)
        S = H * P * H + (net(step)[0] if role == "noise" else 1.0)
        total += -0.5 * (jnp.log(2 * np.pi * S) + (y - z)[0] ** 2 / S)
        m, P = m + P * H / S * (y - z), P - (P * H) ** 2 / S
    return total


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("make", [evaluating, pytest.param(bound, marks=pytest.mark.thorough)])
def test_a_module_serves_in_each_role(make, role):
    net = make()
    found = kx.log_likelihood(holding(kx.learn.free(net), role), YS)
    np.testing.assert_allclose(found, by_hand(net, role), rtol=1e-6)


def learned_paths(start):
    leaves = jax.tree.leaves_with_path(kx.learn.partition(kx.learn.free(start))[0].raw)
    return {jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in leaves}


def test_only_weights_are_marked():
    layers = {"layer.kernel", "layer.bias", "norm.scale", "norm.bias"}
    assert learned_paths(Net()) == {f"{name}.value" for name in layers}
    layers = {"Dense_0.kernel", "Dense_0.bias", "BatchNorm_0.scale", "BatchNorm_0.bias"}
    assert learned_paths(bound()) == learned_paths(bound().variables)
    assert learned_paths(bound()) == {f"params.{name}" for name in layers}


def test_a_fit_leaves_the_statistics_alone_and_saves(tmp_path):
    net = evaluating()
    model = holding(kx.learn.free(net))
    fit = kx.fit(model, YS, max_steps=2)
    trained = fit.model.dynamics.f
    assert fit.loss < fit.history[0] and trained.layer.kernel[...] != net.layer.kernel[...]
    assert (trained.norm.mean[...], trained.norm.var[...], trained.offset) == (0, 1, 1)
    assert "norm.scale" in str(fit) and "norm.mean" not in str(fit)
    kx.save(tmp_path / "net.npz", fit.model)
    again = kx.load(tmp_path / "net.npz", like=kx.learn.resolve(model))
    assert again.dynamics.f.layer.kernel[...] == trained.layer.kernel[...]


@pytest.mark.thorough
def test_a_linen_module_is_fitted_and_saved(tmp_path):
    model = holding(kx.learn.free(bound()))
    fit = kx.fit(model, YS, max_steps=2)
    assert fit.loss < fit.history[0]
    assert eqx.tree_equal(
        fit.model.dynamics.f.variables["batch_stats"], bound().variables["batch_stats"]
    )
    kx.save(tmp_path / "net.npz", fit.model)
    again = kx.load(tmp_path / "net.npz", like=kx.learn.resolve(model))
    np.testing.assert_allclose(kx.log_likelihood(again, YS), -fit.loss, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:scatter inputs")  # BatchNorm's statistics are float32.
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("norm", [True, False])
def test_training_mode_is_refused(role, norm):
    net = Net(norm=norm, dropout=not norm)
    closure = (lambda step: net(step)) if role == "noise" else (lambda x, step: net(x, step))
    for function in net, closure:
        with pytest.raises(ValueError, match=r"module\.eval\(\)"):
            kx.filter(holding(function, role), YS)
    with pytest.raises(ValueError, match=r"module\.eval\(\)"):
        kx.Live(holding(net, role))


def test_dropout_takes_a_key_for_each_row():
    class Keyed(nnx.Module):
        def __init__(self):
            self.dropout = nnx.Dropout(0.5)

        def __call__(self, step):
            return 1 + self.dropout(jnp.ones(1), rngs=step.u["key"], deterministic=False)

    class KeyedLinen(nn.Module):
        @nn.compact
        def __call__(self, step):
            return 1 + nn.Dropout(0.5, deterministic=False)(jnp.ones(1), rng=step.u["key"])

    kept = jax.vmap(lambda key: jax.random.bernoulli(key, 0.5, (1,)))(KEYS["key"])
    assert 0 < kept.sum() < len(YS)
    expected = kx.log_likelihood(holding(kx.PerRow(1 + 2.0 * kept), "noise"), YS)
    for net in Keyed(), KeyedLinen().bind({}):
        found = kx.log_likelihood(holding(net, "noise"), YS, inputs=KEYS)
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_tied_weights_are_not_untied():
    net = Net()
    net.again = net.layer
    with pytest.raises(ValueError, match="one Param in two places"):
        kx.learn.free(net)


def test_an_unbound_module_says_to_bind_it():
    for use in kx.learn.free, lambda net: kx.filter(holding(net), YS):
        with pytest.raises(ValueError, match=r"module\.bind\(variables\)"):
            use(Linen())


@pytest.mark.parametrize("closure", [False, True])
def test_a_submodule_must_be_called_before_the_verb_at_init(closure):
    parent = Parent(prime=False, closure=closure)
    for init in parent.init, jax.jit(parent.init):
        with pytest.raises(ValueError, match=r"if self\.is_initializing\(\)"):
            init(KEY, YS)


def test_a_submodule_has_the_right_gradient():
    variables = Parent().init(KEY, YS)

    def direct(variables):
        return by_hand(Linen().bind({k: v["Linen_0"] for k, v in variables.items()}), "dynamics")

    found = jax.grad(Parent(closure=True).apply)(variables, YS)["params"]
    expected = jax.jit(jax.grad(direct))(variables)["params"]
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), found, expected)


@pytest.mark.parametrize(
    "mode, options",
    [
        ("norm", {}),
        ("norm", {"mutable": ["batch_stats"]}),
        ("dropout", {}),
        ("dropout", {"rngs": {"dropout": KEY}}),
    ],
)
def test_a_submodule_in_training_mode_is_refused(mode, options):
    parent = Parent(**{mode: True})
    variables = parent.init(KEY, YS)
    with pytest.raises(ValueError, match="use_running_average=True, and Dropout deterministic"):
        parent.apply(variables, YS, **options)


def test_a_function_may_apply_a_module_with_keys_of_its_own():
    net, variables = Linen(dropout=True), bound().variables

    def applied(x, step):
        return net.apply(variables, x, step, rngs={"dropout": step.u["key"]})

    def binding(x, step):
        return net.bind(variables, rngs={"dropout": step.u["key"]})(x, step)

    first, second = (kx.log_likelihood(holding(f), YS, inputs=KEYS) for f in (applied, binding))
    assert first == second


@pytest.mark.thorough
def test_kalmax_imports_neither_flax_nor_numpyro():
    code = (
        "import sys, kalmax as kx; kx.learn.partition(kx.learn.free({'a': 1.0}));"
        "assert not {'flax', 'numpyro'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)

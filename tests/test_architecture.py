"""Imports point downward, modules keep to their own private names, and JAX's are left alone."""

import ast
import re
import sys
import traceback
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx

from .public_api import exported

PACKAGE = Path(__file__).parents[1] / "kalmax"
LAYERS = [
    {"_jax"},
    {"_compiler"},
    {"_linalg", "_config"},
    {"_checks", "_display"},
    {"_failures", "_markers", "_spaces"},
    {"_distributions", "_data"},
    {"_model"},
    {"_sde", "_storage", "learn", "rotations", "typing"},
    {"_engine"},
    {"_kalman"},
    {"_mixture", "_particle"},
    {"_inference"},
    {"_least_squares", "_long_run"},
    {"_analysis", "_fit", "_live"},
    {"_export", "_monte_carlo"},
    {"models", "plot"},
    {"__init__"},
    {"demo"},
]
# What a plain EKF call has no use for: a file, or a folder.
UNUSED_FEATURES = [
    "_data/frames.py",
    "_data/pandas_indexes.py",
    "_data/times.py",
    "_engine/devices.py",
    "_engine/failed_members.py",
    "_engine/progress.py",
    "_engine/unread_inputs.py",
    "_jax/captions.py",
    "_jax/flax_modules.py",
    "_jax/index_sources.py",
    "_jax/masked_gradients.py",
    *(f"_kalman/forms/{name}.py" for name in ("collapse", "diffuse", "information")),
    *(f"_kalman/stages/{name}.py" for name in ("gate", "reset", "reweight", "underweight")),
    "_kalman/suboptimal_gain.py",
    "_markers/stationary.py",
    "_model/correlations.py",
    *(f"_model/laws/{name}.py" for name in ("belief", "gamma", "masreliez", "student_t")),
    "_mixture",
    "_particle",
    "_sde",
    "_spaces/own_spaces.py",
    "_spaces/quaternions.py",
]
# How many of kalmax's frames may be on the stack, with the function's own if it is kalmax's.
DEEPEST = {"sensor": 25, "kalman_gain": 18}
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
FILES = {
    path.relative_to(PACKAGE).with_suffix("").parts: path.read_text()
    for path in PACKAGE.rglob("*.py")
}


def imports(parts):
    """The dotted names that a file imports, with relative ones spelt from `kalmax`."""
    for node in ast.walk(ast.parse(FILES[parts])):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ["kalmax", *parts[: -node.level]] if node.level else []
            module = node.module.split(".") if node.module else []
            yield from ([*base, *module, alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", sorted({parts[0] for parts in FILES}))
def test_imports_point_downward(layer):
    for parts in (parts for parts in FILES if parts[0] == layer):
        for name in imports(parts):
            assert not {"_src", "internal"} & set(name), parts
            if name[0] == "kalmax":
                target = name[1] if len(name) > 1 else "__init__"
                assert target == layer or HEIGHT[target] < HEIGHT[layer], (parts, name)


def test_rules_and_forms_know_nothing_of_each_other():
    for own, other in ("rules", "forms"), ("forms", "rules"):
        assert not [
            name for parts in FILES if own in parts for name in imports(parts) if other in name
        ]


def test_the_engine_and_the_verbs_never_test_a_methods_type():
    named = {kind.__name__ for _, kind in exported() if _is_concrete_method(kind)}
    for parts in (parts for parts in FILES if parts[0] in ("_engine", "_inference")):
        for node in ast.walk(ast.parse(FILES[parts])):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance":
                tested = {x.id for x in ast.walk(node.args[1]) if isinstance(x, ast.Name)}
                assert not tested & {*named, "AbstractGaussianMethod"}, parts


def _is_concrete_method(kind):
    return isinstance(kind, type) and kx.AbstractMethod in kind.__mro__[1:]


def reached(tree):
    """The private names that a file uses, other than its own and those of `self`."""
    own = {"_replace", "_fields", "_asdict", "_make"}
    for kind in (node for node in ast.walk(tree) if isinstance(node, ast.ClassDef)):
        own |= {node.name for node in kind.body if isinstance(node, ast.FunctionDef)}
        own |= {ast.unparse(node.target) for node in kind.body if isinstance(node, ast.AnnAssign)}
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "super()"):
            names.append(node.attr)
        elif isinstance(node, ast.keyword) and node.arg:
            names.append(node.arg)
        elif isinstance(node, ast.ImportFrom):
            names += [alias.name for alias in node.names]
    return {name for name in names if re.match("_[^_]", name)} - own


def test_no_module_reaches_into_anothers_private_names():
    assert reached(ast.parse("belief._stored")) == {"_stored"}
    found = {parts: reached(ast.parse(text)) for parts, text in FILES.items()}
    assert not {parts: names for parts, names in found.items() if names}


@pytest.fixture(scope="module")
def plain_call():
    """The files that a first plain EKF call enters, and how deep it calls the functions of `DEEPEST`."""
    entered = set()
    depths = {}

    def sensor(x, step):
        return jnp.sin(x[:1])

    def note(frame, event, _):
        code = frame.f_code
        if event == "call":
            entered.add(code.co_filename)
        if event == "call" and code.co_name in DEEPEST:
            files = [each.f_code.co_filename for each, _ in traceback.walk_stack(frame)]
            depth = sum(file.startswith(str(PACKAGE)) for file in files)
            depths[code.co_name] = max(depth, depths.get(code.co_name, 0))

    dynamics = kx.Dynamics(lambda x, step: 0.9 * x, noise=0.1)
    model = kx.Model(kx.Gaussian(np.zeros(2), np.eye(2)), dynamics, kx.Sensor(sensor, noise=0.1))
    with pytest.MonkeyPatch.context() as patch:
        for name in "flax", "pandas":  # Other tests import them.
            patch.delitem(sys.modules, name, raising=False)
        sys.setprofile(note)
        try:
            kx.filter(model, np.ones(137), kx.EKF())  # No other test has compiled this length.
        finally:
            sys.setprofile(None)
    return set(map(Path, entered)), depths


@pytest.mark.parametrize("feature", UNUSED_FEATURES)
def test_a_plain_call_never_enters_a_feature_that_it_does_not_use(plain_call, feature):
    assert (PACKAGE / feature).exists()
    assert not [file for file in plain_call[0] if file.is_relative_to(PACKAGE / feature)]


@pytest.mark.parametrize("function", DEEPEST)
def test_a_plain_call_is_shallow(plain_call, function):
    assert 0 < plain_call[1][function] <= DEEPEST[function]

"""Imports point downward, modules keep to their own private names, and JAX's are left alone."""

import ast
import re
from pathlib import Path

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

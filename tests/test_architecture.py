"""Imports point downward, loops over rows live in the drivers, and JAX is used through its public names."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "kalmax"
LAYERS = [
    {"_linalg", "_config"},
    {"_model"},
    {"_methods", "_storage", "learn"},
    {"_drivers"},
    {"_tuning", "_analysis"},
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


def test_only_drivers_and_kernels_scan():
    assert {parts[0] for parts, text in FILES.items() if "lax.scan(" in text} == {
        "_drivers",
        "_linalg",
    }

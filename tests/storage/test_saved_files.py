"""Files that release 0.1.0 wrote open whole, and mean what they meant."""

import dataclasses
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kalmax as kx
from kalmax._storage.names import SAVED, saved_fields

from ..assertions import close
from ..format_1 import CASES, RUNS, observed

FOLDER = Path(__file__).parents[1] / "format-1"
# Modules that live only inside a verb, so that no user can save one.
INTERNAL = {
    *(
        "Design",
        "GaussianLaw",
        "BeliefLaw",
        "StudentLaw",
        "Objective",
        "Run",
        "Sequences",
        "Timeline",
    ),
    *(
        "Rowwise",
        "_Checked",
        "_Controller",
        "_Following",
        "_PaddedRun",
        "_InnerRun",
        "_DecidedGate",
    ),
}
# Cases whose `like` is made on the host or compiles little, and is not traced.
BUILT = {"beliefs", "other-beliefs", "flat", "markers", "methods", "times", "rows", "linear-model"}
BUILT |= {"models", "shaped-marked", "season", "ready-dynamics", "ready-sensors", "fit", "em"}
QUICK_RUNS = {"flat", "flat-filtered", "markers", "shaped-marked"}
QUICK = BUILT - {"fit", "em", "other-beliefs"} | QUICK_RUNS
QUICK |= {"form-sqrt", "form-ud", "filter-flat", "long-reading", "smooth", "study"}


def cases(names, quick):
    return [pytest.param(n, marks=() if n in quick else pytest.mark.thorough) for n in names]


def blank(leaf):
    """So that every number has to come from the file."""
    if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct):
        return jax.device_put(np.zeros(leaf.shape, leaf.dtype))
    if isinstance(leaf, np.ndarray):
        return np.zeros_like(leaf)
    return type(leaf)(0) if eqx.is_array_like(leaf) else leaf


def opened(name):
    like = CASES[name]() if name in BUILT else eqx.filter_eval_shape(CASES[name])
    return kx.load(FOLDER / f"{name}.npz", jax.tree.map(blank, like))


def arrays(path):
    with np.load(path) as file:
        return dict(file)


def check_values(name, part, tree):
    found, recorded = observed(tree, part), arrays(FOLDER / f"{name}.values.npz")
    for path, expected in recorded.items():
        if not path.startswith(part) or path.endswith(".message"):  # Advice may be reworded.
            continue
        assert found[path].shape == expected.shape, path
        exact = (
            ~np.isfinite(expected) if expected.dtype.kind == "f" else np.full(expected.shape, True)
        )
        np.testing.assert_array_equal(found[path][exact], expected[exact], path)
        if not exact.all():
            rtol = 1e-5 if expected.dtype == np.float32 else 1e-8
            close(found[path][~exact], expected[~exact], rtol, atol=1e-12)


def test_every_file_has_a_case():
    names = {f"{name}{suffix}" for name in CASES for suffix in (".npz", ".values.npz")}
    assert {path.name for path in FOLDER.iterdir()} == names


@pytest.mark.parametrize("name", cases(CASES, QUICK))
def test_a_file_opens_whole(name, tmp_path):
    tree, saved = opened(name), arrays(FOLDER / f"{name}.npz")
    kx.save(tmp_path / "again.npz", tree)
    again = arrays(tmp_path / "again.npz")
    assert again.keys() == saved.keys()
    for path, array in saved.items():
        np.testing.assert_array_equal(again[path], array, path, strict=True)
    check_values(name, "tree", tree)
    assert not re.findall(r"\b_\w+[=(]", repr(tree))


@pytest.mark.parametrize("name", cases(RUNS, QUICK_RUNS))
def test_a_run_from_a_file_gives_what_it_gave(name):
    check_values(name, "run", RUNS[name](opened(name)))


def classes():
    for module in pkgutil.walk_packages(kx.__path__, "kalmax."):
        for kind in vars(importlib.import_module(module.name)).values():
            if isinstance(kind, type) and kind.__module__ == module.name:
                yield kind


def fields(kind):
    if issubclass(kind, tuple):
        return set(kind._fields)
    names = {field.name for field in dataclasses.fields(kind) if not field.metadata.get("static")}
    return names - {"_augmented"}  # A running filter's terms are saved as the moments they give.


def test_every_field_has_a_saved_name():
    """A named tuple that is missing from the table fails when its case is opened."""
    kinds = [kind for kind in classes() if issubclass(kind, eqx.Module | tuple)]
    kinds = [kind for kind in kinds if issubclass(kind, eqx.Module) or hasattr(kind, "_fields")]
    whole = {kind.__name__ for kind in kinds if saved_fields(kind).keys() == fields(kind)}
    modules = {k.__name__ for k in kinds if issubclass(k, eqx.Module) and not inspect.isabstract(k)}
    assert (modules - INTERNAL | SAVED.keys()) - whole == set()


def test_a_field_without_a_saved_name_is_refused(tmp_path, monkeypatch):
    monkeypatch.delitem(SAVED, "Step")
    with pytest.raises(TypeError, match=r"Step\.t .* no saved name"):
        kx.save(tmp_path / "x.npz", kx.Step())


def test_a_users_classes_keep_their_own_names(tmp_path):
    class Clock(kx.Times):
        pass

    class Scaled(eqx.Module):
        _scale: jax.Array
        clock: Clock

    kx.save(tmp_path / "x.npz", Scaled(jnp.ones(()), Clock([0, 1])))
    assert {"_scale", "clock.dt", "clock._remainder"} <= arrays(tmp_path / "x.npz").keys()

import json
from importlib import metadata
from pathlib import Path

import kalmax

from . import public_api


def test_nothing_public_was_removed_or_changed():
    assert public_api.broken() == []


def test_everything_public_is_in_the_snapshot():
    """After adding a name on purpose, run `python -m tests.public_api`."""
    assert public_api.surface() == json.loads(public_api.SNAPSHOT.read_text())


def test_what_counts_as_a_change():
    old = ["a", "b=1", "*, c=2"]
    assert public_api.is_compatible(old, ["a", "b=1", "d=0", "*, e=1", "*, c=2", "**rest"])
    for new in ["a", "*, c=2"], ["a", "b=2", "*, c=2"], ["a", "d=0", *old[1:]], [*old, "*, d"]:
        assert not public_api.is_compatible(old, new)


def test_a_cause_keeps_its_name_and_its_code(monkeypatch):
    now = dict(public_api.causes())
    now["status.cause.prior"] = now.pop("status.cause.times")
    monkeypatch.setattr(public_api, "causes", now.items)
    assert public_api.broken() == ["status.cause.prior", "status.cause.times"]


def test_every_public_name_is_in_the_reference():
    reference = "".join(
        p.read_text() for p in (Path(__file__).parents[1] / "docs/reference").iterdir()
    )
    for name, _ in public_api.exported():
        assert f"::: {name}\n" in reference


def test_the_version_is_the_installed_one():
    assert kalmax.__version__ == metadata.version("kalmax-filters")
    assert not hasattr(kalmax, "version")

"""The public names, signatures and status codes. `python -m tests.public_api` records new ones."""

import dataclasses
import inspect
import json
from pathlib import Path

import numpy as np

import kalmax
from kalmax._failures.causes import Cause

SNAPSHOT = Path(__file__).with_name("public_api.json")
# Results are made by verbs, so their constructors are not public.
MADE_BY_VERBS = ("AbstractResult", "Status", "Rejections", "InnovationTests", "Comparison")
MADE_BY_VERBS += ("Explanation",)
SUBCLASSED = ("AbstractSpace", "AbstractSigmaPointRule")


def exported():
    """Each public function and class, by its dotted name."""
    for module in kalmax, kalmax.learn, kalmax.models, kalmax.plot, kalmax.rotations:
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def parameters(function):
    """Each parameter as it would be written, without its annotation. Keyword-only ones start with `*,`."""

    def written(parameter):
        plain = type(parameter.default) in (int, float, bool, str, tuple, type(None))
        default = parameter.default if plain or parameter.default is parameter.empty else ...
        text = str(parameter.replace(annotation=parameter.empty, default=default))
        return f"*, {text}" if parameter.kind is parameter.KEYWORD_ONLY else text

    return [written(p) for p in inspect.signature(function).parameters.values() if p.name != "self"]


def is_constructed(kind):
    made = any(base.__name__ in MADE_BY_VERBS for base in kind.__mro__)
    return not made and (kind.__name__ in SUBCLASSED or not kind.__name__.startswith("Abstract"))


def members(kind):
    """A class's public methods and properties, and the fields that it documents or is built from."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("kalmax")]
    made = not is_constructed(kind)
    arguments = (
        []
        if made or not inspect.isfunction(kind.__init__)
        else inspect.signature(kind.__init__).parameters
    )
    fields = (
        [f.name for f in dataclasses.fields(kind)]
        if dataclasses.is_dataclass(kind)
        else getattr(kind, "_fields", [])
    )
    for name in fields:
        if name in arguments or any(f"  {name}: " in (base.__doc__ or "") for base in ours):
            yield name, []
    for name in {name for base in ours for name in vars(base) if not name.startswith("_")}:
        if isinstance(inspect.getattr_static(kind, name), property):
            yield name, []
        elif inspect.isroutine(value := getattr(kind, name)) and name not in fields:
            yield name, parameters(value)
    if arguments or (fields and not made and issubclass(kind, tuple)):
        yield "__init__", parameters(kind.__init__ if arguments else kind)


def causes():
    """What `status.cause` says for each `status.code`. Programs and saved results hold both."""
    for code in map(int, Cause):
        yield f"status.cause.{kalmax.Status(np.array(code), np.array(0)).cause}", [str(code)]


def surface():
    entries = dict(causes()) | {f"kalmax.typing.{name}": [] for name in kalmax.typing.__all__}
    entries["kalmax.__version__"] = []
    for name, value in exported():
        entries[name] = [] if inspect.isclass(value) else parameters(value)
        if inspect.isclass(value):
            entries |= {f"{name}.{member}": signature for member, signature in members(value)}
    return dict(sorted(entries.items()))


def is_compatible(old, new):
    """Whether every call that suited `old` suits `new`."""
    old_places, new_places = ([p for p in each if not p.startswith("*")] for each in (old, new))
    optional = all(
        "=" in p or (p.lstrip("*").isidentifier() and p[0] == "*") for p in set(new) - set(old)
    )
    return set(old) <= set(new) and new_places[: len(old_places)] == old_places and optional


def broken():
    """The entries of the snapshot that have been removed or changed."""
    now, promised = surface(), json.loads(SNAPSHOT.read_text())
    return [
        name
        for name, old in promised.items()
        if name not in now or not is_compatible(old, now[name])
    ]


if __name__ == "__main__":
    if SNAPSHOT.exists() and (names := broken()):
        raise SystemExit(f"These are public, and must keep working: {names}")
    lines = (
        f"  {json.dumps(name)}: {json.dumps(signature)}" for name, signature in surface().items()
    )
    SNAPSHOT.write_text("{\n" + ",\n".join(lines) + "\n}\n")

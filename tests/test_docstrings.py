"""Each public docstring gives every argument, the result, an example, and a method's paper."""

import doctest
import inspect
import re
import typing

import jax
import pytest

import kalmax as kx

from . import public_api

EXPORTED = dict(public_api.exported())


def sections(doc):
    """The text under each heading, such as `Args:`."""
    return dict(re.findall(r"^(\w+):\n((?:(?:    .*)?(?:\n|$))+)", doc, re.MULTILINE))


def faults(name, function, doc, returns=True):
    found, signature = sections(doc), inspect.signature(function)
    parameters = [p for p in signature.parameters.values() if p.name not in ("self", "cls")]
    documented = re.findall(r"^    \**(\w+): \S", found.get("Args", ""), re.MULTILINE)
    if sorted(documented) != sorted(p.name for p in parameters):
        yield f"{name} takes {[p.name for p in parameters]}, but documents {documented}"
    if returns and signature.return_annotation is not None and not found.get("Returns", "").strip():
        yield f"{name} has no Returns"
    for p in parameters:
        untyped = p.annotation in (typing.Any, p.empty) or typing.Any in union_members(p.annotation)
        if untyped and p.kind is not p.VAR_KEYWORD:
            yield f"{name}: {p.name} is typed Any"


def union_members(annotation):
    return typing.get_args(annotation) if typing.get_origin(annotation) is typing.Union else ()


def own_members(kind):
    for base in (base for base in kind.__mro__ if base.__module__.startswith("kalmax")):
        for name in vars(base):
            member = inspect.getattr_static(kind, name, None)
            if name[0] != "_" and (
                isinstance(member, property) or callable(getattr(kind, name, 0))
            ):
                yield name, member if isinstance(member, property) else getattr(kind, name)


def all_faults(name, value):
    doc = inspect.cleandoc(value.__doc__ or "")
    constructed = not inspect.isclass(value) or public_api.is_constructed(value)
    if not doc:
        yield f"{name} has no docstring"
    if constructed and ">>> " not in sections(doc).get("Examples", ""):
        yield f"{name} has no example"
    if not inspect.isclass(value):
        yield from faults(name, value, doc)
        return
    if constructed and not issubclass(value, Exception | tuple):
        yield from faults(name, value.__init__, doc, returns=False)
    if constructed and issubclass(value, kx.AbstractMethod) and "References" not in sections(doc):
        yield f"{name} has no References"
    for member, each in dict(own_members(value)).items():
        if not (text := inspect.getdoc(each)):
            yield f"{name}.{member} has no docstring"
        elif not isinstance(each, property):
            yield from faults(f"{name}.{member}", each, text)


@pytest.mark.parametrize("name", EXPORTED)
def test_a_docstring_matches_its_signature(name):
    assert list(all_faults(name, EXPORTED[name])) == []


def test_the_check_can_fail():
    def function(a: int, b: typing.Any) -> int:
        """Text.

        Args:
            a: Given.
            c: Gone.
        """

    assert list(all_faults("f", function)) == [
        "f has no example",
        "f takes ['a', 'b'], but documents ['a', 'c']",
        "f has no Returns",
        "f: b is typed Any",
    ]


def examples():
    """Those of each public function and class, and of its methods."""
    finder = doctest.DocTestFinder()
    found = (
        test for name, value in EXPORTED.items() for test in finder.find(value, name, globs={})
    )
    return [test for test in found if test.examples]


@pytest.mark.examples
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("example", examples(), ids=lambda example: example.name)
def test_an_example_runs_as_it_would_for_a_new_user(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    jax.config.update("jax_enable_x64", False)
    try:
        runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
        assert runner.run(example).failed == 0
    finally:
        kx.configure()

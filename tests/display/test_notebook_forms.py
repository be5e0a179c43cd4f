"""A report's notebook form is well-formed HTML, with the same words as its plain form."""

from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import kalmax as kx


def page(report):
    return ElementTree.fromstring(f"<div>{report._repr_html_()}</div>")


def words(report):
    return " ".join(page(report).itertext()).split()


@pytest.fixture(scope="module")
def reports():
    name = "<a&b>"
    model = kx.Model(kx.Gaussian(0, 1), kx.LinearDynamics(1, 1), {name: kx.LinearSensor(1, 1)})
    result = kx.filter(model, {name: np.array([0.5, -1.0, 2.0])})
    comparison = kx.compare(jax.random.key(0), model, {name: kx.KF()}, trials=4, steps=3)
    return {
        "study": comparison[name],
        "comparison": comparison,
        "check": kx.check_model(model, steps=3),
        "observability": kx.observability(model),
        "rejections": kx.rejections(result),
        "one sensor's rejections": kx.rejections(result)[name],
        "tests": kx.innovation_tests(result),
        "one sensor's tests": kx.innovation_tests(result)[name],
    }


@pytest.mark.slow
def test_a_notebook_shows_the_printed_words_in_tables_and_paragraphs(reports):
    for name, report in reports.items():
        assert words(report) == str(report).split(), name
        assert page(report).find("p" if name == "observability" else "table") is not None, name


@pytest.mark.parametrize("name", ["study", "comparison", "check", "observability"])
def test_a_traced_or_batched_report_shows_its_repr(reports, name):
    def check(report):
        assert page(report).findtext("pre") == str(report) == repr(report)

    jax.eval_shape(check, reports[name])
    check(jax.tree.map(lambda x: np.stack([x, x]), reports[name]))

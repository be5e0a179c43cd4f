"""Reprs show public names and shapes."""

import re

import jax
import numpy as np

import kalmax as kx

from ..oracle import scalar_model


def test_a_result_shows_what_can_be_read_from_it():
    text = repr(kx.filter(scalar_model(), np.ones(4)))
    for shown in (
        "mean=f64[4,1]",
        "cov=f64[4,1,1]",
        "nis=f64[4]",
        "final=Gaussian(mean=f64[1], cov=",
    ):
        assert shown in text
    assert not re.search(r"\b_", text)


def test_a_marker_reads_as_it_was_written():
    assert "noise=learn.positive(f64[])" in repr(scalar_model(Q=kx.learn.positive(1.0)))


def test_a_tree_of_other_leaves_still_prints():
    for leaf in None, "text", 0:
        assert "Gaussian(" in repr(jax.tree.map(lambda _, leaf=leaf: leaf, scalar_model()))

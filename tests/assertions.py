"""Comparisons that cannot pass by accident."""

import numpy as np


def close(actual, expected, rtol=1e-9, *, atol=0.0):
    """Each element is within `atol + rtol * abs(expected)`. NaN equals nothing, not even NaN.

    The shapes must agree, unless one number is expected of every element.
    """
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert expected.ndim == 0 or actual.shape == expected.shape, (actual.shape, expected.shape)
    assert actual.size, "there is nothing to compare"
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def close_with_gaps(actual, expected, rtol=1e-9, *, atol=0.0):
    """NaN stands in the same places, and the rest is close."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    gaps = np.isnan(expected)
    np.testing.assert_array_equal(np.isnan(actual), gaps, strict=True)
    close(actual[~gaps], expected[~gaps], rtol, atol=atol)

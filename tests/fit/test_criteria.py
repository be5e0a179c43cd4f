"""AIC and BIC."""

import numpy as np
import pytest

import kalmax as kx
from kalmax import learn
from kalmax._fit.criteria import _flat_directions
from kalmax._markers.markers import count_learned

from ..assertions import close

FLOWS = kx.models.nile()[1]


def level(prior=None, **sensor):
    return kx.Model(
        kx.Gaussian(1000, 1e5) if prior is None else prior,
        kx.LinearDynamics(1, learn.positive(1500.0)),
        kx.LinearSensor(1, learn.positive(15000.0), **sensor),
    )


def test_the_criteria_are_those_of_statsmodels():
    structural = pytest.importorskip("statsmodels.tsa.statespace.structural")
    theirs = structural.UnobservedComponents(np.ravel(FLOWS), "llevel", use_exact_diffuse=True)
    fit = kx.fit(level(kx.Information.flat(1)), FLOWS)
    theirs = theirs.smooth([float(fit.model.sensor.noise), float(fit.model.dynamics.noise)])
    close([fit.aic, fit.bic], [theirs.aic, theirs.bic], 1e-10)
    *_, criteria, verdict = str(fit).splitlines()
    assert criteria == "AIC 1272.929, BIC 1280.745" and "pass the long-run test" in verdict


def test_gaps_are_not_counted_and_the_criteria_are_saved(tmp_path):
    gappy = np.array(FLOWS, float)
    gappy[10:30] = np.nan
    fit, other = (kx.fit(level(), ys, max_steps=0) for ys in (gappy, FLOWS))
    close([fit.aic, fit.bic], 2 * fit.loss + 2 * np.array([2, np.log(80)]), 1e-14)
    kx.save(tmp_path / "fit.npz", fit)
    assert kx.load(tmp_path / "fit.npz", like=other).bic == fit.bic


def test_each_marker_counts_its_degrees_of_freedom():
    P = np.eye(3)
    markers = learn.covariance(P), learn.diagonal(P), learn.scale(P), learn.free(P)
    assert list(map(count_learned, markers)) == [6, 3, 1, 9]
    assert count_learned((markers, P, learn.stationary([0.1, 0.2]))) == 21
    assert _flat_directions(kx.Information(np.zeros(3), [0, 1e-20, 0])) == 2


@pytest.mark.parametrize(
    "model, options, why",
    [
        (level(), {"loss": "truth_density", "truth": FLOWS}, "another loss"),
        (level(), {"log_prior": lambda model: -model.sensor.noise / 1e5}, "log_prior"),
        (level(gate=kx.SigmaGate(4)), {}, "gates"),
    ],
    ids=["loss", "prior", "gate"],
)
@pytest.mark.thorough_except("loss")
def test_what_is_no_likelihood_is_refused(model, options, why):
    fit = kx.fit(model, FLOWS, max_steps=0, **options)
    assert "AIC" not in str(fit) and not hasattr(fit, "bic")
    with pytest.raises(ValueError, match=why):
        fit.aic  # noqa: B018

"""The gate leaves out readings that the prediction makes implausible. Its tests are in `_model/gates.py`."""

import jax.numpy as jnp

from ..measurement import Pending, Prior, innovation_reports


def gate(pending: Pending, prior: Prior) -> Pending:
    reports = innovation_reports(prior, pending.joint, pending.at_scale())
    used = jnp.concatenate([report.used for report in reports.values()])
    return pending._replace(keep=used, reports=reports)

import numpy as np
import pytest

import pmsvar as sv
from tests.helpers import flat, identify


def test_audit(post):
    signs = sv.ShockSign("supply", ["2002-01", "2002-02"], "+")
    table = sv.audit(post, [signs, sv.Sign("demand", ["rate", "output"], "+", 2)])
    positive = flat(sv.shocks(post, start="2002-01", end="2002-02"))[..., 1] > 0
    rising = (flat(sv.irf(post, 2))[:, 2, [0, 2], 0] > 0).all(axis=1)
    expected = [*positive.mean(axis=0), rising.mean(), (positive.all(axis=1) & rising).mean()]
    assert list(table.probability) == expected
    assert list(table.date) == ["2002-01", "2002-02", "", ""]
    with pytest.raises(ValueError, match="Did you mean 'supply'"):
        sv.audit(post, sv.Sign("suply", "rate", "+"))


def test_an_audit_gives_binomial_errors(fit):
    post = identify(fit, sv.Sign("a", "output", "+"), 4000)
    p, error = sv.audit(post, sv.Sign("a", "rate", "+")).loc["all", ["probability", "mcse"]]
    assert error == pytest.approx(np.sqrt(p * (1 - p) / 4000), rel=0.1)

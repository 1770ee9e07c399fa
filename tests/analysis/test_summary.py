import numpy as np
import pytest

import pmsvar as sv
from tests.helpers import MARKET, flat


def test_summary(fit, post):
    report = sv.summary(post)
    for phrase in ["VAR(2)", "2000-03 to 2006-08", "Flat()", repr(MARKET[0]), "Pareto k"]:
        assert phrase in str(report)
    median = post["posterior"]["impact"].sel(variable="rate", shock="supply").median()
    assert report.table.loc[("supply", "rate"), "median"] == pytest.approx(float(median))
    deviation = np.sqrt(flat(fit["posterior"]["Sigma"])[:, 1, 1])
    assert sv.summary(fit).table.loc["prices", "median"] == pytest.approx(np.median(deviation))

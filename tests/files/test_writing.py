import numpy as np
import pandas as pd
import pytest

import pmsvar as sv

NAMES = ["PIB réel", "US$/€ & $x_1$ 5%", "=1+1"]


def test_names_stay_text_in_csv_and_latex(tmp_path):
    table = pd.DataFrame(
        {"variable": [*NAMES, "007"], "median": [-0.12345, np.inf, np.nan, 1200.0]}
    )
    back = pd.read_csv(sv.write_table(table.set_axis([1, 5, 6, 9]), tmp_path / "a.csv"))
    assert list(back) == list(table)
    assert list(back["variable"]) == [*NAMES[:2], "'=1+1", "007"]
    np.testing.assert_array_equal(back["median"], table["median"])
    lines = sv.write_table(table, tmp_path / "a.tex").read_text("utf-8").splitlines()
    assert lines[4:8] == [
        r"PIB réel & $-0.123$ \\",
        r"US\$/€ \& \$x\_1\$ 5\% & $\infty$ \\",
        r"=1+1 &  \\",
        r"007 & $1200$ \\",
    ]
    with pytest.raises(ValueError, match="file ending"):
        sv.write_table(table, tmp_path / "a.doc")

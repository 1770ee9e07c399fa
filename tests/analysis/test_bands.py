import numpy as np
import pytest
import xarray as xr

import pmsvar as sv


def test_bands():
    values = xr.DataArray(np.arange(101.0) ** 2, dims="draw")
    assert [float(x) for x in sv.bands(values, 0.8).values()] == pytest.approx([100, 2500, 8100])
    assert [float(x) for x in sv.bands(values, 0.8, band="hdi").values()] == [0, 2500, 6400]
    with pytest.raises(ValueError, match="below 1"):
        sv.bands(values, 68)

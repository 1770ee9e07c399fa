import os
import signal
from pathlib import Path

import matplotlib
import pytest

import pmsvar as sv
from pmsvar.parallel.threads import serial_blas
from tests.helpers import MARKET, identify, simulate

matplotlib.use("Agg")

SHARED = Path(os.environ.get("PMSVAR_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "sources").is_dir():
        pytest.skip(f"the replication data are not in {SHARED}; set PMSVAR_TEST_DATA")
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def never_download():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PMSVAR_DATA", str(SHARED / "sources"))
        yield


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with serial_blas():
        yield


@pytest.fixture(scope="session", autouse=True)
def hear_ctrl_c():
    """A shell's background job inherits a SIGINT that is ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(scope="session")
def data():
    return simulate()


@pytest.fixture(scope="session")
def fit(data):
    return sv.sample(sv.var_model(data, 2), random_seed=1)


@pytest.fixture
def post(fit):
    """Two of three shocks named, with weights."""
    narrative = sv.Contribution("demand", "output", "2003-05", "most_important")
    return identify(fit, [*MARKET, narrative], 100)

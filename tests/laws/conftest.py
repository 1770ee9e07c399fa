import pytest

from tests.laws.economies import Economy


@pytest.fixture
def economy(seed):
    """The economy of a test that is marked with ``economies.seeds``; sizes vary with the seed."""
    return Economy(seed, n=3 + seed % 4 // 3, lags=1 + seed % 2)

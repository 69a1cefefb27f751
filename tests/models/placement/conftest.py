import pytest

from jaxmatch.models import placement


@pytest.fixture(scope="session")
def county():
    """Children, homes, pairs and the true parameters, for a small simulated county."""
    return placement.simulate(0, regions=5, days=40)


@pytest.fixture(scope="session")
def model(county):
    return placement.Placement(*county[:3], placement.SIMULATED_FORMULA, draws=32)

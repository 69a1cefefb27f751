import pytest

from jaxmatch.models import family


@pytest.fixture(scope="session")
def primitives():
    return family.Primitives(0.7612, 0.2681, 0.6077, 0.0558, 0.3348)

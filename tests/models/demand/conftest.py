import pytest

from jaxmatch.models import demand


@pytest.fixture(scope="session")
def simulated():
    return demand.simulate(0)


@pytest.fixture(scope="session")
def ragged():
    """Markets of 2, 3 and 5 products with 7 to 10 agents, in shuffled rows. Their prices are no equilibrium."""
    products, agents, truth = demand.simulate(1, markets=30, products=5, firms=2, draws=10)
    products = products[products["product_ids"] < products["market_ids"].map(lambda t: (2, 3, 5)[t % 3])]
    agents = agents[agents.groupby("market_ids").cumcount() < 7 + agents["market_ids"] % 4].drop(columns="weights")
    return products.sample(frac=1, random_state=0), agents.sample(frac=1, random_state=0), truth

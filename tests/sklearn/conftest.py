import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(
    scope="module",
)
def one_thread():
    """On a busy machine, glum's threads spin far longer than these tiny fits take."""
    with threadpool_limits(1):
        yield

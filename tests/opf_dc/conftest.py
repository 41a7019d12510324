import pytest


@pytest.fixture
def solver(each_ipopt):
    return "ipopt"

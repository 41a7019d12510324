import pytest


@pytest.fixture(params=["scipy", pytest.param("ipopt", marks=pytest.mark.ipopt)])
def solver(request):
    if request.param == "ipopt":
        pytest.importorskip("cyipopt")
    return request.param

import pytest

from support.storage import AC, DC


@pytest.fixture(params=[DC, AC], ids=repr)
def side(request):
    return request.param

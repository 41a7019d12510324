import pandapower as pp
import pytest

from support import empty_net


@pytest.fixture
def quick_nets(monkeypatch):
    """pandapower takes much longer to make an empty net than the readers take to fill it."""
    empty_net()
    monkeypatch.setattr(pp, "create_empty_network", lambda **_: empty_net())

import importlib
import subprocess
import sys

import pytest

import pp_dcdroop as dcd
from pp_dcdroop.extend import _registry


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(_registry, "_registered", dict(_registry._registered))


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    """A second package, laid out as an installer leaves it."""
    (tmp_path / "other_routines.py").write_text(
        "def count(net, times=1):\n    return times * len(net.bus_dc)\n"
    )
    info = tmp_path / "other_routines-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: other-routines\nVersion: 1.0\n")
    monkeypatch.syspath_prepend(tmp_path)

    def declare(*lines):
        (info / "entry_points.txt").write_text("\n".join(["[pp_dcdroop.routines]", *lines]))
        importlib.invalidate_caches()

    yield declare
    sys.modules.pop("other_routines", None)


def test_register_and_call():
    @dcd.register_routine("mine")
    def mine(net, a, b=0):
        return net, a, b

    assert dcd.routines()["mine"] is mine and dcd.routines()["site_generators"] is dcd.site_generators
    assert dcd.optimize("net", "mine", 1, b=2) == ("net", 1, 2)
    with pytest.raises(ValueError, match="already"):
        dcd.register_routine("site_generators")(mine)
    dcd.register_routine("site_generators", replace=True)(mine)
    assert dcd.routines()["site_generators"] is mine
    with pytest.raises(TypeError, match="name"):
        dcd.register_routine(mine)


def test_an_unknown_name_gets_a_hint():
    with pytest.raises(ValueError, match="did you mean 'site_generators'"):
        dcd.optimize(None, "site_generator")


def test_a_second_package_adds_a_routine(plugin):
    plugin("count_buses = other_routines:count")
    assert dcd.optimize(dcd.networks.dc_two_source(), "count_buses", times=2) == 6
    assert dcd.routines()["count_buses"].__module__ == "other_routines"


def test_a_faulty_package_spoils_nothing_else(plugin):
    plugin("broken = other_routines:missing", "site_generators = other_routines:count")
    with pytest.warns(UserWarning) as caught:
        found = dcd.routines()
    assert len(caught) == 2 and "broken" not in found and found["site_generators"] is dcd.site_generators
    with pytest.raises(dcd.DcDroopError, match="other_routines:missing"):
        dcd.optimize(None, "broken")


def test_listing_routines_loads_no_solver():
    code = "import sys, pp_dcdroop as d; d.routines(); print(*{m.split('.')[0] for m in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"pyomo", "highspy", "pyscipopt", "clarabel"} & set(loaded.split())

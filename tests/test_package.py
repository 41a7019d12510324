"""What importing does, and the compile cache."""

import os
import pkgutil
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pp_dcdroop as dcd


def run(code, **environment):
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | environment)


def test_importing_loads_no_solver_and_compiles_nothing():
    run(
        "import sys, pp_dcdroop\n"
        "from pp_dcdroop.powerflow import _ac_kernel, _dc_kernel\n"
        "assert not {'pyomo', 'highspy', 'pyscipopt', 'clarabel', 'casadi', 'cyipopt'} & set(sys.modules)\n"
        "assert not _dc_kernel.solve_dc.signatures and not _ac_kernel.solve_system.signatures"
    )


def test_importing_needs_no_matplotlib():
    """pandapower loads pyplot where it can, so only its absence shows that we do not."""
    run("import sys; sys.modules['matplotlib'] = None; import pp_dcdroop")


def test_the_public_names_are_exactly_those_listed():
    folders = {module.name for module in pkgutil.iter_modules(dcd.__path__)}
    assert {name for name in vars(dcd) if name[0] != "_"} - folders == set(dcd.__all__) - folders


@pytest.mark.parametrize("writable", [True, False])
def test_compiled_code_is_cached_where_it_can_be(tmp_path, writable):
    """A file stands where each cache folder would go, which stops even the superuser."""
    (tmp_path / "sample.py").write_text(
        "from pp_dcdroop._jit import kernel\n@kernel\ndef double(x): return 2 * x\n"
    )
    if not writable:
        (tmp_path / "__pycache__").touch()
    folder = str(tmp_path / "__pycache__" / "below")
    code = (
        f"import sys; sys.path.insert(0, {str(tmp_path)!r}); from sample import double; assert double(2) == 4"
    )
    run(code, NUMBA_CACHE_DIR=folder, XDG_CACHE_HOME=folder, HOME=folder)
    assert bool(list(tmp_path.rglob("*.nbc"))) == writable


def test_damaged_cache_files_are_compiled_anew_and_healed(tmp_path):
    """Each load of the module stands for a new process."""
    (tmp_path / "sample.py").write_text(
        "from pp_dcdroop._jit import kernel\n@kernel\ndef double(x): return 2 * x\n"
    )
    script = f"""
import importlib, sys
from pathlib import Path
sys.path.insert(0, {str(tmp_path)!r})
import sample

def is_from_cache():
    double = importlib.reload(sample).double
    assert double(2) == 4
    return bool(double.stats.cache_hits)

def flipped(data):
    at = data.find(b"ELF") + 200 if b"ELF" in data else len(data) // 2
    return data[:at] + bytes(255 - b for b in data[at : at + 8]) + data[at + 8 :]

assert not is_from_cache() and is_from_cache()
for suffix in ("nbi", "nbc"):
    for damage in (lambda d: b"", lambda d: d[:99], lambda d: d[:-1], lambda d: bytes(len(d)), flipped):
        (file,) = Path({str(tmp_path)!r}).rglob("*." + suffix)
        file.write_bytes(damage(file.read_bytes()))
        assert not is_from_cache() and is_from_cache()
"""
    run(script, NUMBA_CACHE_DIR=str(tmp_path / "cache"))


def test_without_the_compiler_the_answers_are_the_same(tmp_path):
    script = Path(__file__).parent / "support" / "every_kernel.py"
    run(
        "import runpy, sys, warnings, numpy\n"
        "warnings.simplefilter('error', RuntimeWarning)\n"
        f"sys.path.insert(0, {str(script.parents[1])!r})\n"
        f"numpy.savez({str(tmp_path / 'plain.npz')!r}, **runpy.run_path({str(script)!r})['answers']())",
        NUMBA_DISABLE_JIT="1",
    )
    with np.load(tmp_path / "plain.npz") as plain:
        for name, compiled in runpy.run_path(str(script))["answers"]().items():
            np.testing.assert_allclose(plain[name], compiled, rtol=1e-7, atol=1e-9, err_msg=name)

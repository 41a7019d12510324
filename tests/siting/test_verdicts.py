"""A bound claims no more than is proven, whatever is wrong with the model."""

from dataclasses import replace

import pytest

from pp_dcdroop.optimization.siting import _strategy, _study

from support.siting import random_grid


@pytest.mark.parametrize("path", ["cuts", "tree", "solver"])
def test_a_siting_model_that_overstates_the_losses_proves_nothing(path, monkeypatch):
    read = _study.network_of
    monkeypatch.setattr(
        _study, "network_of", lambda *a, **k: replace(x := read(*a, **k), loss_r=1.3 * x.loss_r)
    )
    if path == "tree":
        monkeypatch.setattr(_strategy, "_LARGEST_MODEL", 0)
    result = random_grid(1, n=6).site(2, 0.3, solver="scip_direct" if path == "solver" else None)
    assert result.status == "feasible" and result.bound <= 0 and "dropped" in " ".join(result.notes)

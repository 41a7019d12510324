"""Whatever `customize` adds either holds in the answer or is refused."""

from itertools import combinations

import numpy as np
import pandapower as pp
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements

import pp_dcdroop as dcd

from support import allocation, dc_opf, design, empty_net, siting

QUIET = {"write": False, "progress": False}


def either(binaries, a, b):
    def rule(model):
        x = model.component(binaries)
        model.either = Disjunction(expr=[[x[a] <= 0], [x[b] <= 0]])

    return rule


def logical(binaries, a, b):
    def rule(model):
        model.inner = block = pyo.Block()
        block.used = pyo.BooleanVar([a, b])
        for bus in (a, b):
            block.used[bus].associate_binary_var(model.component(binaries)[bus])
        block.apart = pyo.LogicalConstraint(expr=pyo.atmost(1, block.used[a], block.used[b]))

    return rule


def fixed_boolean(binaries, bus):
    def rule(model):
        model.used = pyo.BooleanVar()
        model.used.associate_binary_var(model.component(binaries)[bus])
        model.used.fix(False)

    return rule


@pytest.mark.parametrize(("rule", "solver"), [(either, None), (logical, None), (either, "scip_persistent")])
def test_siting_keeps_two_buses_apart(rule, solver):
    grid = siting.random_grid(3, n=5)
    losses = {sites: siting.least_loss(grid, sites, 0.5) for sites in combinations(range(5), 2)}
    first, second = sorted(losses, key=losses.get)[:2]
    result = grid.site(2, 0.5, customize=rule("build", *first), solver=solver)
    assert (result.status, tuple(result.units.bus)) == ("optimal", second)
    assert result.objective == pytest.approx(losses[second], rel=2e-5)
    assert first[0] not in grid.site(2, 0.5, customize=fixed_boolean("build", first[0])).units.bus.tolist()


@pytest.mark.parametrize("most", [2, np.inf])
def test_siting_with_a_gap_in_the_sizes(most):
    grid = siting.random_grid(3, n=5)
    free = grid.site(1, 2, candidates=[4]).units.p_mw[0]

    def rule(model):
        size = model.size_mw[4]
        model.gap = Disjunction(expr=[[size <= 0.7 * free], [size >= 1.1 * free]])

    result = grid.site(1, most, candidates=[4], customize=rule)
    assert result.status == "optimal" and result.units.p_mw[0] == pytest.approx(1.1 * free, rel=1e-5)


@pytest.mark.parametrize("method", ["exact", "piecewise"])
@pytest.mark.parametrize("rule", [either, logical])
def test_allocation_keeps_two_buses_apart(rule, method):
    net = allocation.random_grid(1, n=4)
    reference = allocation.Reference(net)
    totals = {tuple(reference.labels[sites]): reference.perfect(sites) for sites in reference.placements(2)}
    first, second = sorted(totals, key=totals.get)[:2]
    options = {"k": 50} if method == "piecewise" else {}
    result = dcd.allocate_droop_dc(
        net, 2, method=method, customize=rule("chosen", *first), **options, **QUIET
    )
    assert tuple(result.units.bus) == second
    assert 1e3 * result.total_i_ka == pytest.approx(totals[second], rel=1e-4)


def test_allocation_keeps_an_idle_unit_only_if_it_is_demanded():
    net = empty_net()
    pp.create_buses_dc(net, 3, 0.4, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_lines_dc_from_parameters(net, [0, 1], [1, 2], 1.0, 0.1, 9.0)
    dcd.create_zip_loads_dc(net, [0, 2], i_ka=0.05)
    result = dcd.allocate_droop_dc(net, 3, customize=lambda model: model.chosen[1].fix(1), **QUIET)
    assert result.units.bus.tolist() == [0, 1, 2] and result.total_i_ka == pytest.approx(0.1, rel=1e-5)
    assert dcd.allocate_droop_dc(net, 3, customize=lambda model: None, **QUIET).units.bus.tolist() == [0, 2]


@pytest.mark.parametrize(
    "rule",
    [
        lambda model: model.grid.share[0, 0].setub(0.5),
        lambda model: model.grid.current[0, 0].fix(0),
        lambda model: model.grid.count.add(model.grid.current[0, 0] <= 1),
    ],
)
def test_allocation_refuses_rules_that_its_tuning_would_break(rule):
    with pytest.raises(dcd.InvalidNet, match=r"only model\.chosen"):
        dcd.allocate_droop_dc(allocation.random_grid(1, n=4), 2, customize=rule, **QUIET)


def priced_sources():
    net = dc_opf.two_source()
    net.source_dc["min_i_ka"] = 0.0
    for unit, price in enumerate((60, 90)):
        pp.create_poly_cost(net, unit, "source_dc", price)
    return net


def test_the_optimal_flow_takes_the_best_term_of_a_disjunction():
    """The cheap source would give all 66 A."""

    def rule(model):
        cheap = model.i_ka["source_dc", 0]
        model.gap = Disjunction(expr=[[cheap <= 0.01], [cheap >= 0.02, cheap <= 0.03], [cheap >= 0.5]])

    result = dcd.runopp_dc(priced_sources(), "cost", customize=rule, **QUIET)
    assert result.gap < 0.01 and result.units.i_ka.iloc[0] == pytest.approx(0.03, rel=1e-6)


def test_the_optimal_flow_takes_logic_between_terms():
    def rule(model):
        cheap = model.i_ka["source_dc", 0]
        model.term = Disjunct(range(3))
        for term, most in zip(model.term.values(), (0.01, 0.02, 0.03), strict=True):
            term.cap = pyo.Constraint(expr=cheap <= most)
        model.one = Disjunction(expr=list(model.term.values()))
        model.logic = pyo.LogicalConstraint(
            expr=model.term[2].indicator_var.implies(model.term[0].indicator_var)
        )

    result = dcd.runopp_dc(priced_sources(), "cost", customize=rule, **QUIET)
    assert result.units.i_ka.iloc[0] == pytest.approx(0.02, rel=1e-6)


def test_the_optimal_flow_does_not_fall_back_on_a_start_that_breaks_the_rules():
    net = priced_sources()
    free = dcd.runopp_dc(net, "cost", progress=False)
    result = dcd.runopp_dc(net, "cost", customize=lambda m: m.i_ka["source_dc", 0].setub(0.03), **QUIET)
    assert result.units.i_ka.iloc[0] == pytest.approx(0.03, rel=1e-6) and result.objective > free.objective


def test_dispatch_with_a_forbidden_zone():
    net = design.feeder()
    free = dcd.dispatch_ac(net, **QUIET).p_mw[7][0]

    def rule(model):
        model.zone = Disjunction(expr=[[model.p_mw[0, 7] <= free - 0.05], [model.p_mw[0, 7] >= free + 0.1]])

    result = dcd.dispatch_ac(net, customize=rule, **QUIET)
    net.droop_ac.loc[7, "max_p_mw"] = free - 0.05
    assert result.p_mw[7][0] == pytest.approx(free - 0.05, rel=1e-6)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(design.pandapower_dispatch(net), rel=1e-5)


def designed(net, rule, **options):
    options = {"setpoints": "fixed", "n_gains": 3, "gap": 1e-3, **design.BAND, **QUIET, **options}
    return dcd.design_droop_ac(net, None, customize=rule, **options)


def test_a_design_leaves_the_gain_that_is_forbidden_though_the_net_has_it():
    net = design.feeder()
    free = designed(net, None, write=True).units.droop_hz_per_mw[7]

    def rule(model):
        gain = model.droop_hz_per_mw[7]
        model.other = Disjunction(expr=[[gain <= free - 0.1], [gain >= free + 0.1]])

    assert abs(designed(net, rule).units.droop_hz_per_mw[7] - free) >= 0.1


def test_a_warm_start_leaves_a_fixed_step_alone():
    def rule(model):
        for step in model.steps:
            model.chosen[0, 0, step].fix(step == 3)

    assert designed(design.feeder(), rule).units.droop_hz_per_mw[7] == pytest.approx(2 / 1.2)


@pytest.mark.parametrize("setpoints", ["fixed", "free"])
def test_a_rule_on_a_designs_outputs_holds_in_the_power_flow(setpoints):
    """The conic model lets reactive power stray from the droop lines."""

    def rule(model):
        model.little = pyo.Constraint(expr=model.q_mvar[0, 7] <= 0.12)

    result = designed(design.feeder(), rule, setpoints=setpoints)
    assert result.q_mvar[7][0] <= 0.12 + 1e-6


ROUTINES = {
    "siting": lambda rule: siting.random_grid(3, n=5).site(1, 0.5, customize=rule),
    "allocation": lambda rule: dcd.allocate_droop_dc(allocation.random_grid(1, n=4), 2, customize=rule),
    "optimal flow": lambda rule: dcd.runopp_dc(dc_opf.two_source(), customize=rule),
    "dispatch": lambda rule: dcd.dispatch_ac(design.feeder(), customize=rule),
    "design": lambda rule: designed(design.feeder(), rule),
}


def complementary(model):
    model.x = pyo.Var([0, 1], bounds=(0, 1))
    model.odd = Complementarity(expr=complements(model.x[0] >= 0, model.x[1] >= 0))


def in_no_disjunction(model):
    model.x, model.odd = pyo.Var(bounds=(0, 1)), Disjunct()
    model.odd.rule = pyo.Constraint(expr=model.x >= 2)


def returned(model):
    model.x = pyo.Var()
    return model.x >= 2


@pytest.mark.parametrize("rule", [complementary, in_no_disjunction, returned])
@pytest.mark.parametrize("routine", ROUTINES)
def test_what_cannot_be_passed_on_is_refused(routine, rule):
    with pytest.raises(dcd.InvalidNet, match=r"customize.*(odd|returns)"):
        ROUTINES[routine](rule)


@pytest.mark.parametrize("routine", ROUTINES)
def test_logic_that_cannot_hold(routine):
    def rule(model):
        model.flag = pyo.BooleanVar()
        model.never = pyo.LogicalConstraint(expr=pyo.land(model.flag, pyo.lnot(model.flag)))

    with pytest.raises(dcd.Infeasible, match="customize") as raised:
        ROUTINES[routine](rule)
    assert raised.value.proven and "no proof" not in str(raised.value)


def test_a_disjunction_of_quantities_without_bounds():
    """No design comes near the losses of the second term, so the first must hold."""
    grid = siting.random_grid(3, n=5)

    def rule(model):
        model.either = Disjunction(expr=[[model.size_mw[4] <= 0.1], [model.loss_mw <= 1e-6]])

    result = grid.site(1, 1, candidates=[4], customize=rule)
    assert result.objective == pytest.approx(siting.least_loss(grid, (4,), 0.1), rel=2e-5)


def test_a_rule_on_a_dispatch_holds_though_the_model_understates_the_load():
    net = design.feeder()
    net.load[["const_i_p_percent", "const_i_q_percent"]] = 40.0

    def rule(model):
        model.cap = pyo.Constraint(expr=model.p_mw[0, 7] <= 0.7)

    assert dcd.dispatch_ac(net, customize=rule, **QUIET).p_mw[7][0] == pytest.approx(0.7, abs=1e-6)


def test_a_name_that_the_model_has_for_a_variable_is_refused():
    with pytest.raises(dcd.InvalidNet, match="own variable u"):
        ROUTINES["siting"](lambda model: setattr(model, "u", pyo.Var()))

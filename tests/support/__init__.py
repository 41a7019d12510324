"""Builders and independent reference solvers for the tests."""

import contextlib
import copy
import functools
import pickle
import warnings

import pandapower as pp
import pandas as pd

import pp_dcdroop as dcd


@functools.cache
def _empty(sn_mva):
    return pickle.dumps(pp.create_empty_network(sn_mva=sn_mva, add_stdtypes=False))


def empty_net(sn_mva=1.0):
    """Many times faster than pandapower's own, which builds some hundred tables."""
    return pickle.loads(_empty(sn_mva))


def input_tables(net):
    return {k: copy.deepcopy(v) for k, v in net.items() if isinstance(v, pd.DataFrame) and k[:4] != "res_"}


def assert_inputs_equal(net, before):
    """The net's input tables are those that `input_tables` gave earlier."""
    now = input_tables(net)
    assert now.keys() == before.keys()
    for name, table in now.items():
        pd.testing.assert_frame_equal(table, before[name], obj=name)


@contextlib.contextmanager
def no_warning(category=dcd.DcDroopWarning):
    with warnings.catch_warnings():
        warnings.simplefilter("error", category)
        yield


def places(problems):
    """The table, index and column of each problem."""
    return {problem[:3] for problem in problems}

"""The result of a run through time."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from pp_dcdroop._types import Array, Key, Net
from pp_dcdroop.powerflow._account import Account, power_columns
from pp_dcdroop.powerflow._batch_result import BatchResult, Keeping
from pp_dcdroop.powerflow._solver import PowerFlow, Solution
from pp_dcdroop.tables import Inputs


class ProfileResult(BatchResult):
    """The power flows of a run through time, as those of a batch, and its energy account.

    In a step that has not `converged`, an island without an operating point is dark, and the others have
    their results. A battery's `soc_percent` is that at the end of the step. `plot()` stacks the elements'
    powers and draws the charge, and with a table or column it is that of a batch.
    """

    _hours: Array

    def __init__(self, net: Net, flow: PowerFlow, labels: pd.Index, keeping: Keeping, hours: Array) -> None:
        super().__init__(flow, labels, keeping)
        self._hours, self._account = hours, Account(flow.inputs, hours)
        self._names = {t: pd.Series(net[t].get("name"), copy=True) for t in power_columns(flow.inputs)}
        self._failures: list[tuple[Array, Inputs]] = []

    def _add_steps(self, rows: slice, solution: Solution) -> None:
        self._account.add(rows, solution)
        self._add(rows, self._keeping.chunk(solution, rows.start, self._hours[rows]))
        before = np.append(rows.start == 0 or self._converged[rows.start - 1], solution.converged[:-1])
        if len(begins := np.flatnonzero(before & ~solution.converged)):
            self._failures.append((rows.start + begins, solution.inputs.take(begins)))

    @property
    def hours(self) -> pd.Series:
        """The length of each step."""
        return pd.Series(self._hours, self._labels, name="hours", copy=True)

    @property
    def unserved_mw(self) -> pd.Series:
        """The load that is shed or dark in each step."""
        return pd.Series(self._account.unserved_mw, self._labels, name="unserved_mw", copy=True)

    @property
    def curtailed_mw(self) -> pd.Series:
        """The power that generators with a band lack in each step."""
        return pd.Series(self._account.curtailed_mw, self._labels, name="curtailed_mw", copy=True)

    @cached_property
    def energy(self) -> pd.DataFrame:
        """`supplied_mwh` and `absorbed_mwh` by `table` and `index` of source, unit, generator and load."""
        return self._account.energy()

    @cached_property
    def summary(self) -> pd.Series:
        """The energy that is served, unserved, curtailed, lost and stored, and the hours of blackout."""
        return self._account.summary()

    @cached_property
    def reasons(self) -> pd.Series:
        """For each step that has not converged: why, or why the first of such steps in a row has not."""
        texts: dict[int, str] = {}
        for rows, inputs in self._failures:
            texts |= {row: str(self._flow._explain(inputs.take(np.array([k])))) for k, row in enumerate(rows)}
        failed, found, since = np.flatnonzero(~self._converged), [], ""
        for row in failed.tolist():
            found.append(texts.get(row, since))
            since = f"since {self._labels[row]}: {texts[row]}" if row in texts else since
        return pd.Series(found, self._labels[failed], object, "reason")

    def sheets(self, columns: Iterable[Key] | None = None) -> dict[str, pd.DataFrame]:
        """The summary and the energy of each element, then the tables of a batch."""
        sheets = super().sheets(columns)
        by_step = (self.hours, self.unserved_mw, self.curtailed_mw)
        sheets["scenarios"] = sheets["scenarios"].assign(**{x.name: x.to_numpy() for x in by_step})
        return {"summary": self.summary.to_frame("value"), "energy": self.energy, **sheets}

    def __repr__(self) -> str:
        figures = self.summary.to_string(float_format="{:.6g}".format)
        return f"<ProfileResult: {len(self)} steps, {self.hours.sum():g} h>\n{figures}"

"""The distributed form: each unit is an object that hears only its neighbours.

A period has two exchanges. First neighbours swap currents, from which each unit finds its price: what one
more ampere from it would add to the objective, its limits included. Then they swap prices, and a unit's
gradient is the sum of the prices of the currents that its voltage moves. So a unit depends on currents two
links away and on multipliers one link away, though it hears neither.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from math import isfinite
from typing import Any

import numpy as np

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Array
from pp_dcdroop.control._law import OUT_OF_RANGE, Law, V, new_memory
from pp_dcdroop.control._task import ControlProblem, Tuning
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model import components


class FeedbackUnit:
    """One converter's part of a distributed `FeedbackController`, which makes them: see its `agents`.

    It holds its own weights, limits, multipliers and column of the sensitivities, and can be pickled and
    run elsewhere. Each period call `measure`, `price`, `hear` and `move`, and carry what they return to
    the `neighbours`. A neighbour that sends nothing is left out of that period.

    Attributes:
        name: The unit's label.
        neighbours: The labels of the units that it is linked to.
    """

    def __init__(self, task: ControlProblem, tuning: Tuning, memory: Array, position: int) -> None:
        sharing = task.sharing
        labels = sharing.units.tolist()
        mine = (sharing.links == position).any(axis=1)
        others = (sharing.links[mine].sum(axis=1) - position).tolist()
        self.name: Hashable = labels[position]
        self.neighbours: tuple[Hashable, ...] = tuple(labels[other] for other in others)
        self._weight = float(sharing.weight[position])
        self._gamma = dict(zip(self.neighbours, sharing.gamma[mine].tolist(), strict=True))
        self._moves = {labels[j]: float(task.h[j, position]) for j in np.flatnonzero(task.h[:, position])}
        self._law = Law(task, tuning, memory, slice(position, position + 1))
        self._i: float | None = None
        self._prices: dict[Hashable, float] = {}

    @property
    def vm_v(self) -> float:
        """Its set point, in volts."""
        return float(self._law.memory[V, 0])

    def measure(self, i_a: float | None) -> float | None:
        """Begin a period with the unit's own current. Returns the first message: its weighted current.

        Without a usable current it returns None, has nothing to send in this period, and holds.
        """
        self._prices = {}
        self._i = float(i_a) if i_a is not None and abs(i_a) < OUT_OF_RANGE else None
        if self._i is None:
            self._law.memory[:] = new_memory(self._law.memory[V])
            return None
        return self._weight * self._i

    def price(self, currents: Mapping[Hashable, float | None]) -> dict[Hashable, float]:
        """Take the first messages by sender. Returns the second message: `{name: price}`."""
        self._require_neighbours(currents)
        if self._i is None:
            return {}
        share, apart = self._weight * self._i, 0.0
        for sender, theirs in currents.items():
            if theirs is not None and isfinite(theirs):
                apart += self._gamma[sender] * (share - theirs)
        limits = self._law.limit_price(np.array([self._i]))
        self._prices[self.name] = 4 * self._weight * apart + (
            limits if isinstance(limits, float) else float(limits[0])
        )
        return dict(self._prices)

    def hear(self, prices: Mapping[Hashable, Mapping[Hashable, float]]) -> dict[Hashable, float]:
        """Take messages of prices by sender. Returns the prices that were new to it.

        Pass those on in the same way, until none is new, if the controller's `relays` is True.
        """
        self._require_neighbours(prices)
        if self._i is None:
            return {}
        known = self._prices
        news = {u: p for told in prices.values() for u, p in told.items() if u not in known and isfinite(p)}
        known.update(news)
        return news

    def move(self) -> float:
        """End the period. Returns the next set point, in volts."""
        if self._prices:
            self._law.move(sum(h * self._prices.get(unit, 0.0) for unit, h in self._moves.items()))
        self._i, self._prices = None, {}
        return self.vm_v

    def _require_neighbours(self, messages: Mapping[Hashable, Any]) -> None:
        if not messages.keys() <= self._gamma.keys():
            strangers = [sender for sender in messages if sender not in self._gamma]
            raise bad_argument(
                "messages", f"unit {self.name!r} has no link to {strangers}, only to {list(self.neighbours)}"
            )


class Exchange:
    """Carries messages along the links, and counts them. It computes nothing itself."""

    def __init__(self, task: ControlProblem, tuning: Tuning, memory: Array) -> None:
        self.relays = _needs_relays(task)
        self.agents = [FeedbackUnit(task, tuning, memory, at) for at in range(len(task.h))]

    @property
    def memory(self) -> Array:
        return np.hstack([agent._law.memory for agent in self.agents])

    def advance(self, i: Array, heard: Array) -> tuple[Array, int]:
        """The next set points, and the number of messages that were delivered."""
        self._delivered = 0
        readings = zip(self.agents, i.tolist(), heard.tolist(), strict=True)
        currents = {unit.name: unit.measure(i_a if on else None) for unit, i_a, on in readings}
        live = [unit for unit in self.agents if currents[unit.name] is not None]
        sent: dict[Hashable, Any] = {unit.name: currents[unit.name] for unit in live}
        sent = {unit.name: unit.price(self._inbox(unit, sent)) for unit in live}
        while sent:
            sent = {unit.name: news for unit in live if (news := unit.hear(self._inbox(unit, sent)))}
            if not self.relays:
                break
        return np.array([unit.move() for unit in self.agents]), self._delivered

    def _inbox(self, unit: FeedbackUnit, sent: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
        inbox = {name: sent[name] for name in unit.neighbours if name in sent}
        self._delivered += len(inbox)
        return inbox


def _needs_relays(task: ControlProblem) -> bool:
    """Whether some unit moves a current that has a price, and is not linked to its owner."""
    links, n = task.sharing.links, len(task.h)
    priced = task.limited | (task.coupling.diagonal() > 0)
    needed = (task.h != 0) & priced[:, None] & task.movable
    part = components(n, links[:, 0].copy(), links[:, 1].copy())
    if len(cut := np.argwhere(needed & (part[:, None] != part))):
        owner, mover = task.sharing.units[cut[0]].tolist()
        text = (
            f"it moves the current of unit {owner!r}, but no chain of links joins the two, which the "
            'distributed mode needs: add a link (with gamma 0 if they are not to share), or use "centralized"'
        )
        raise InvalidNet(Problem("links", mover, None, text))
    needed[links[:, 0], links[:, 1]] = needed[links[:, 1], links[:, 0]] = False
    np.fill_diagonal(needed, False)
    return bool(needed.any())

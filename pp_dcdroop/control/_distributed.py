"""The distributed form: each unit is an object that hears only its neighbours.

A period has two exchanges. First neighbours swap currents, from which each unit finds its price: what one
more ampere from it would add to the objective, its limits included. Then they swap prices, and a unit's
gradient is the sum of the prices of the currents that its voltage moves. So a unit depends on currents two
links away and on multipliers one link away, though it hears neither.

Where readings are late, a third exchange comes first. Units swap the leads of their set points, from which
each predicts its present current.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from math import isfinite
from typing import Any

import numpy as np

from pp_dcdroop._arguments import bad_argument
from pp_dcdroop._types import Array
from pp_dcdroop.control._channel import Channel
from pp_dcdroop.control._law import LAW, OUT_OF_RANGE, Law, V, new_memory
from pp_dcdroop.control._predictor import SEEN_I, age, filtered, lead
from pp_dcdroop.control._task import ControlProblem, Tuning
from pp_dcdroop.errors import InvalidNet, Problem
from pp_dcdroop.model import components


class FeedbackUnit:
    """One converter's part of a distributed `FeedbackController`, which makes them: see its `agents`.

    It holds its own weights, limits, multipliers and part of the sensitivities, and can be pickled and
    run elsewhere. Each period call `measure`, `price`, `hear` and `move`, and carry what they return to
    the `neighbours`. A neighbour that sends nothing is left out of that period. With `delay_periods` and
    the default step, a period begins with `announce` and `listen`.

    Attributes:
        name: The unit's label.
        neighbours: The labels of the units that it is linked to.
    """

    # Defaults of the class, so that a unit which was pickled without them has no predictor.
    _rate: float | None = None
    _leads: dict[Hashable, float] | None = None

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
        if tuning.reading_rate is not None:
            self._rate = tuning.reading_rate
            self._moved_by = {labels[k]: float(task.h[position, k]) for k in np.flatnonzero(task.h[position])}

    @property
    def vm_v(self) -> float:
        """Its set point, in volts."""
        return float(self._law.memory[V, 0])

    def announce(self) -> dict[Hashable, float]:
        """Returns the message `{name: lead}`: by how many volts its set point is ahead of the readings.

        It is empty if the unit's step has no predictor.
        """
        if self._rate is None:
            return {}
        memory = self._law.memory
        age(memory, memory[V], self._rate)
        self._leads = {self.name: float(lead(memory)[0])}
        return dict(self._leads)

    def listen(self, leads: Mapping[Hashable, Mapping[Hashable, float]]) -> dict[Hashable, float]:
        """Take messages of leads by sender. Returns those that were new to it, to pass on as in `hear`."""
        self._require_neighbours(leads)
        return {} if self._rate is None else _learn(self._announced(), leads)

    def _announced(self) -> dict[Hashable, float]:
        if self._leads is None:
            text = f"unit {self.name!r} reads late, so each period must begin with `announce` and `listen`"
            raise bad_argument("messages", text)
        return self._leads

    def measure(self, i_a: float | None) -> float | None:
        """Begin a period with the unit's own current. Returns the first message: its weighted current.

        Without a usable current it returns None, has nothing to send in this period, and holds.
        """
        self._prices = {}
        self._i = float(i_a) if i_a is not None and abs(i_a) < OUT_OF_RANGE else None
        memory = self._law.memory
        if self._i is None:
            memory[LAW], memory[SEEN_I : SEEN_I + 1] = new_memory(memory[V]), np.nan
            return None
        if self._rate is not None:
            leads, self._leads = self._announced(), None
            ahead = sum(h * leads.get(unit, 0.0) for unit, h in self._moved_by.items())
            self._i = float(filtered(memory, self._i, self._rate)[0]) + ahead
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
        return {} if self._i is None else _learn(self._prices, prices)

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


def _learn(known: dict[Hashable, float], messages: Mapping[Hashable, Any]) -> dict[Hashable, float]:
    """Add what is new in the messages to what is known, and return it."""
    news = {u: x for told in messages.values() for u, x in told.items() if u not in known and isfinite(x)}
    known.update(news)
    return news


class Exchange:
    """Carries messages along the links, and counts them. It computes nothing itself."""

    def __init__(self, task: ControlProblem, tuning: Tuning, memory: Array) -> None:
        self.relays, self._predicts = _needs_relays(task), tuning.reading_rate is not None
        self.agents = [FeedbackUnit(task, tuning, memory, at) for at in range(len(task.h))]

    @property
    def memory(self) -> Array:
        return np.hstack([agent._law.memory for agent in self.agents])

    def advance(self, i: Array, heard: Array, channel: Channel | None) -> tuple[Array, int]:
        """The next set points, and the number of messages that were sent."""
        self._sent = 0
        live = [unit for unit, on in zip(self.agents, heard.tolist(), strict=True) if on]
        if self._predicts:
            leads = {unit.name: unit.announce() for unit in self.agents}
            self._spread(live, {unit.name: leads[unit.name] for unit in live}, FeedbackUnit.listen, channel)
        readings = zip(self.agents, i.tolist(), heard.tolist(), strict=True)
        currents = {unit.name: unit.measure(i_a if on else None) for unit, i_a, on in readings}
        sent = {unit.name: currents[unit.name] for unit in live}
        prices = {unit.name: unit.price(self._inbox(unit, sent, channel, "current")) for unit in live}
        self._spread(live, prices, FeedbackUnit.hear, channel)
        return np.array([unit.move() for unit in self.agents]), self._sent

    def wait(self) -> None:
        """Let a period pass without a step."""
        if self._predicts:
            for memory in (unit._law.memory for unit in self.agents):
                age(memory, memory[V], 0.0)

    def _spread(
        self, live: list[FeedbackUnit], sent: dict[Hashable, Any], take: Callable, channel: Channel | None
    ) -> None:
        """Carry messages to the neighbours, and with `relays` on from there until none is new."""
        hop = 0
        while sent and (self.relays or not hop):
            hop += 1
            inboxes = [(unit, self._inbox(unit, sent, channel, (take, hop))) for unit in live]
            sent = {unit.name: news for unit, inbox in inboxes if (news := take(unit, inbox))}

    def _inbox(
        self, unit: FeedbackUnit, sent: Mapping[Hashable, Any], channel: Channel | None, kind: Hashable
    ) -> dict[Hashable, Any]:
        inbox = {name: sent[name] for name in unit.neighbours if name in sent}
        self._sent += len(inbox)
        if channel is None:
            return inbox
        return {name: channel.carry((kind, name, unit.name), message) for name, message in inbox.items()}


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

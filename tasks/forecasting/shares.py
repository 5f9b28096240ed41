"""The shares that the exogenous TSO anticipates, learned from a label's own past."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from datetime import datetime, timedelta
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.times import floor_time
from flexclear.models.forecasting.dso_shares import PurchaseModel, Situation, situation
from flexclear.models.market.results import Clearing
from flexclear.models.market.window import Direction, Window
from flexclear.models.network.grid import Floats
from flexclear.tasks.window.label_history import History

_TABLE = "anticipation"
LEARNING_REACH = timedelta(days=28)  # whole weeks; it bounds the cost of a window, and lets an old habit be forgotten
_COLUMNS = (*(field.name for field in fields(Situation)), "bought_mw")
_DIRECTIONS: tuple[Direction, ...] = get_args(Direction)


class ShareLearner:
    def __init__(self, settings: Settings, history: History) -> None:
        self._settings, self._history = settings, history
        self._examples: dict[tuple[str, str], Floats] = {}  # by feeder and direction: the start, then _COLUMNS
        self._until: datetime | None = None

    def anticipate(self, window: Window, starts: Sequence[datetime]) -> tuple[Window, list[Row]]:
        """The window with its learned shares filled in, and what is expected of each DSO in the binding interval."""
        settings, zone = self._settings, ZoneInfo(self._settings.timezone)
        self._learn_until(floor_time(starts[0] - settings.gate_closure, settings.interval))
        models = {}
        for own in settings.feeders:
            for direction in _DIRECTIONS:
                examples = self._examples.get((own.name, direction), np.empty((0, 1 + len(_COLUMNS))))
                models[own.name, direction] = PurchaseModel(examples[:, 1:-1], examples[:, -1])

        periods, expected = [], []
        for start, period in zip(starts, window.periods, strict=True):
            local, feeders = start.astimezone(zone), []
            hour = local.hour + local.minute / 60
            for own, feeder in zip(settings.feeders, period.feeders, strict=True):
                seen = {direction: situation(feeder, direction, hour) for direction in _DIRECTIONS}
                if learned := own.anticipated_share == "learned":
                    shares = {direction: models[own.name, direction].share(now) for direction, now in seen.items()}
                    feeder = replace(feeder, anticipated_share=shares)
                feeders.append(feeder)
                for direction in _DIRECTIONS if period.parent is None else ():
                    expected.append(
                        asdict(seen[direction])
                        | {"feeder": own.name, "direction": direction, "method": "learned" if learned else "fixed"}
                        | {"share": feeder.anticipated_share[direction]}
                        | {"naive_share": models[own.name, direction].best_fixed_share}
                    )
            periods.append(replace(period, feeders=tuple(feeders)))
        return replace(window, periods=tuple(periods)), expected

    def _learn_until(self, until: datetime) -> None:
        """From the intervals that had ended by then.

        A writer clears in order of time, so what it has read stays true until it goes back, and it reads only the rest.
        """
        interval, since = self._settings.interval, until - LEARNING_REACH
        if self._until is not None and self._until + interval == until:
            rows = self._history.rows(_TABLE, self._until)
        else:
            self._examples = {}
            rows = self._history.table(_TABLE, since, until).to_pylist()
            rows = [row for row in rows if floor_time(row["start"], interval) == row["start"]]
        self._until = until
        new = defaultdict(list)
        for row in rows:
            new[row["feeder"], row["direction"]].append([row["start"].timestamp(), *(row[name] for name in _COLUMNS)])
        for key, added in new.items():
            self._examples[key] = np.vstack([self._examples[key], added] if key in self._examples else added)
        self._examples = {key: own[own[:, 0] >= since.timestamp()] for key, own in self._examples.items()}


def with_purchases(expected: Sequence[Row], clearing: Clearing) -> list[Row]:
    """What was expected, beside what the DSOs bought. A fallback's purchases teach nothing of them."""
    if clearing.status == "failed":
        return []
    bought: dict[tuple[str, str], float] = defaultdict(float)
    for activation in clearing.binding.activations:
        if activation.buyer == "dso":
            bought[activation.network, activation.bid.direction] += activation.mw
    return [row | {"bought_mw": bought[row["feeder"], row["direction"]]} for row in expected]

"""What the paper's methods share: the rule that they cannot hold, and the purchases that they end with."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.core as pyo

from flexclear.models.dso.follower_lp import solve_dso_lp
from flexclear.models.formulation.purchases import markets
from flexclear.models.market.results import MethodError, SolverError
from flexclear.models.tso.linear_window import LinearWindow, Purchases


def refuse_energy_limits(linear: LinearWindow, method: str) -> None:
    for rows in linear.energy.values():
        room = rows.ends[0].room
        raise MethodError(
            f'The method "{method}" cannot hold energy limits, and that of "{room.resource}" of "{room.provider}" '
            "could be reached in this window. Use the method interface."
        )


def read_purchases(
    model: pyo.ConcreteModel, linear: LinearWindow, value: Callable[[Any], float], lower_bound: float, finished: bool
) -> Purchases:
    tso_mw, bought_mw = {}, {}
    for place, market, block in markets(model, linear):
        by_tso = np.clip([value(variable) for variable in market.tso_mw.values()], 0.0, block.left)
        by_dso = np.array([value(market.dso_mw[bid]) if bid in market.dso_bids else 0.0 for bid in market.bids])
        tso_mw[place], bought_mw[place] = by_tso, block.floor + np.clip(by_tso + by_dso, by_tso, block.left)
    return Purchases(tso_mw, bought_mw, lower_bound, finished)


def buying_nothing(linear: LinearWindow, lower_bound: float) -> Purchases:
    """What is always at hand when the deadline comes before anything better: the DSOs act alone."""
    bought_mw = {}
    for place, block in linear.blocks.items():
        if (bought := solve_dso_lp(block, block.floor)) is None:
            raise SolverError("A DSO's problem has no solution.")
        bought_mw[place] = bought
    nothing = {place: np.zeros(len(mw)) for place, mw in bought_mw.items()}
    return Purchases(nothing, bought_mw, lower_bound, finished=False)

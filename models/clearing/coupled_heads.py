"""Feeders whose head follows the voltage of their transmission bus, (4e)."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from math import inf

import numpy as np

from flexclear.models import tolerances
from flexclear.models.dso.alone.ac_response import solve_dso_in_ac
from flexclear.models.dso.alone.successive import DsoSolution
from flexclear.models.market.window import Feeder, Place, Window
from flexclear.models.network.grid import Floats
from flexclear.models.physics.transmission_limits import HeadRange

_TRIED_PU = 0.9, 1.1  # within the bus's own limits
_TRIES = 5
_FREE_ROUNDS = 3
_BETTER = 0.99  # of the loss; less is within what a DSO's search varies by


def moved_heads(window: Window, feeders: Mapping[Place, Feeder], v_pu: Floats, within_pu: float) -> dict[Place, Feeder]:
    """Those of the coupled feeders whose head is not at the transmission voltage, with it put there."""
    moved = {}
    for place, feeder in feeders.items():
        own = window.feeders[place]
        if own.coupled and abs(v_pu[own.pcc_node] - feeder.head_voltage_pu) > within_pu:
            moved[place] = replace(feeder, head_voltage_pu=round(float(v_pu[own.pcc_node]), 4))
    return moved


def moved_later_heads(window: Window, feeders: Mapping[Place, Feeder], v_pu: Floats) -> dict[Place, Feeder]:
    """With AC physics, later intervals on the same grid take the binding one's voltages, less exactly."""
    grids = [period.transmission.grid for period in window.periods]
    later = {place: feeder for place, feeder in feeders.items() if place.period and grids[place.period] == grids[0]}
    return moved_heads(window, later, v_pu, tolerances.LATER_HEAD_VOLTAGE_PU)


class HeadBounds:
    """With AC physics the TSO chooses the voltages, and may not choose one that makes a feeder shed."""

    def __init__(self, window: Window) -> None:
        self._window, self._rounds = window, 0
        self._bounded: set[tuple[Place, bool]] = set()  # and whether from below

    def after(self, dsos: Mapping[Place, DsoSolution], moved: bool) -> tuple[dict[Place, HeadRange], list[HeadRange]]:
        """New ranges that spare a feeder; and if the heads will not stop moving, ranges that hold them still."""
        self._rounds += moved
        sparing, steadying = {}, []
        for place, dso in dsos.items():
            if not (feeder := self._window.feeders[place]).coupled:
                continue
            found = _range_that_spares(self._window, place, dso) if self._rounds <= _FREE_ROUNDS else None
            if found and (side := (place, found.low_pu > 0)) not in self._bounded:
                self._bounded.add(side)
                sparing[place] = found
            elif moved and self._rounds == _FREE_ROUNDS + 1:
                v_pu, within = dso.linear.feeder.head_voltage_pu, tolerances.HEAD_VOLTAGE_PU / 2
                steadying.append(HeadRange(feeder.pcc_node, v_pu - within, v_pu + within, abs(dso.point.imported)))
        return sparing, steadying


def _range_that_spares(window: Window, place: Place, dso: DsoSolution) -> HeadRange | None:
    """The voltages that the TSO must keep to, if another than the present one would have this feeder lose less."""
    feeder, node, grid = dso.linear.feeder, window.feeders[place].pcc_node, window.periods[0].transmission.grid
    if not dso.linear.shedding.made:
        return None

    @cache
    def lost_mw(v_pu: float) -> float:
        return solve_dso_in_ac(replace(feeder, head_voltage_pu=v_pu)).linear.shedding.lost_mw(feeder)

    now, lost_now = feeder.head_voltage_pu, dso.linear.shedding.lost_mw(feeder)
    tried = np.linspace(max(_TRIED_PU[0], grid.v_min_pu[node]), min(_TRIED_PU[1], grid.v_max_pu[node]), _TRIES).tolist()
    good, bad = min(tried, key=lambda v_pu: (lost_mw(v_pu), abs(v_pu - now))), now
    if (least := lost_mw(good)) >= _BETTER * lost_now:
        return None
    while abs(good - bad) > tolerances.HEAD_VOLTAGE_PU:
        middle = (good + bad) / 2
        good, bad = (middle, bad) if lost_mw(middle) <= least / _BETTER else (good, middle)
    mw_per_pu = (lost_now - least) / abs(good - now)
    # A head follows its bus only so closely.
    if good > now:
        return HeadRange(node, min(good + 2 * tolerances.HEAD_VOLTAGE_PU, tried[-1]), inf, mw_per_pu)
    return HeadRange(node, 0.0, max(good - 2 * tolerances.HEAD_VOLTAGE_PU, tried[0]), mw_per_pu)

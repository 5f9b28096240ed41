"""Limits on the voltage angle across a branch: that at its from end, less that at its to end."""

from functools import lru_cache

import numpy as np

from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Flags, Floats, Grid


def can_be_met(limits_degree: Floats, shift_degree: Floats) -> Flags:
    """With no flow. Other limits most likely forget a transformer's shift, and all load would be shed for them."""
    idle = _at_no_flow(shift_degree)
    return (limits_degree[0] <= idle) & (idle <= limits_degree[1])


def _at_no_flow(shift_degree: Floats) -> Floats:
    """The angle across an idle branch: its phase shift, within half a turn."""
    return (shift_degree + 180) % 360 - 180


class AngleLimits:
    """Arrays are by branch, and in degrees."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self.idle = grid, _at_no_flow(np.degrees(grid.shift_rad))
        none = np.outer([-np.inf, np.inf], np.ones(len(grid.from_node)))
        given = none if grid.angle_limits_degree is None else grid.angle_limits_degree
        self.bounds = np.where(can_be_met(given, self.idle), given, none)
        self.limited: Flags = np.isfinite(self.bounds[0]) | np.isfinite(self.bounds[1])
        # About what flows for each degree, so that a solver can treat such a limit as it does a rating.
        self.mw_per_degree = np.radians(grid.base_mva / np.hypot(grid.r_pu, grid.x_pu))

    def across(self, voltages: Phasors) -> Floats:
        grid = self._grid
        turned = voltages[grid.from_node] * voltages[grid.to_node].conj() * np.exp(-1j * grid.shift_rad)
        return self.idle + np.angle(turned, deg=True)

    def across_lossless(self, flows_mw: Floats) -> Floats:
        return self.idle + np.degrees(flows_mw * self._grid.x_pu * self._grid.tap / self._grid.base_mva)

    def change(self, node_rad: Floats) -> Floats:
        """From a change in the angle at each node."""
        return np.degrees(node_rad[self._grid.from_node] - node_rad[self._grid.to_node])


@lru_cache(maxsize=16)
def angle_limits_of(grid: Grid) -> AngleLimits:
    return AngleLimits(grid)

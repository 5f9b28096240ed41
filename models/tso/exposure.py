"""What errors in the injections would do to the limits of the transmission grid."""

from dataclasses import dataclass

import numpy as np

from flexclear.models import tolerances
from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Floats
from flexclear.models.physics.transmission_limits import Kind, Limit, LimitName, as_arrays
from flexclear.models.tso.linear_window import LinearWindow
from flexclear.models.tso.master import MasterSolution

_WORST_OUTAGES = 5  # of each branch end


@dataclass(frozen=True, eq=False)
class Exposure:
    """Each side of each limit, in MW, MVA, pu or degrees. `Network.margins` takes the keys."""

    keys: list[tuple[Limit, int]]  # with 1 for the upper bound, and -1 for the lower
    names: list[LimitName]
    room: Floats
    tolerance: Floats  # by which it must be passed to count
    changes: Floats  # by error and limit: towards the bound


def exposure(linear: LinearWindow, dispatch: MasterSolution, period: int, injection_errors: Phasors) -> Exposure:
    """The errors are in MW + j Mvar, by case and node. The reference bus takes whatever does not add up to nothing.

    Units hold their voltages whatever the error, so their reactive limits are not among these.
    """
    model, state = linear.transmission[period], dispatch.state(linear, period)
    own = model.limits
    guarded = [limit for (limit, _), _ in own.period.transmission.margins if own.holds(limit)]
    intact = (*own.of_branches, *own.of_nodes, *own.of_near_angles(state))
    found = (*intact, *own.of_outages(state, 0.0, _WORST_OUTAGES), *own.missed, *guarded)
    limits = [limit for limit in dict.fromkeys(found) if limit.kind != Kind.REACTIVE and limit.head < 0]
    rows, figures = model.rows(limits), np.array([own.values(limits, state), *own.bounds(limits)])
    changes = injection_errors.real @ rows.per_mw.T + injection_errors.imag @ rows.per_mvar.T
    voltage = as_arrays(limits)[0] == Kind.VOLTAGE
    figures[:, voltage] = np.sqrt(np.maximum(figures[:, voltage], 0) / own.typical_mw)
    changes[:, voltage] /= 2 * own.typical_mw * figures[0, voltage]
    per_degree = np.array([own.per_degree(limit) for limit in limits])

    (values, low, high), changes = figures / per_degree, changes / per_degree
    upper, lower = np.flatnonzero(np.isfinite(high)), np.flatnonzero(np.where(voltage, low > 0, np.isfinite(low)))
    keys = [(limits[index], side) for side, indices in ((1, upper), (-1, lower)) for index in indices]
    room = np.append((high - values)[upper], (values - low)[lower])
    names = [own.name(limit, side > 0) for limit, side in keys]
    bound, of_voltage = np.append(high[upper], low[lower]), voltage[np.append(upper, lower)]
    tolerance = np.where(of_voltage, tolerances.VOLTAGE_PU, tolerances.RATING_SHARE * abs(bound))
    return Exposure(keys, names, room, tolerance, np.hstack([changes[:, upper], -changes[:, lower]]))

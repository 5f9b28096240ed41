"""What errors in the injections would do to the limits of the transmission grid."""

from dataclasses import dataclass

import numpy as np

from flexclear.models.network.ac_power_flow import Phasors
from flexclear.models.network.grid import Floats
from flexclear.models.physics.transmission_limits import Kind, Limit, LimitName, as_arrays
from flexclear.models.tso.linear_window import LinearWindow
from flexclear.models.tso.master import MasterSolution

_WORST_OUTAGES = 5  # of each branch end


@dataclass(frozen=True, eq=False)
class Exposure:
    """Each side of each limit, in MW, MVA or pu. `Network.margins` takes the keys."""

    keys: list[tuple[Limit, int]]  # with 1 for the upper bound, and -1 for the lower
    names: list[LimitName]
    room: Floats
    changes: Floats  # by error and limit: towards the bound


def exposure(linear: LinearWindow, dispatch: MasterSolution, period: int, injection_errors: Phasors) -> Exposure:
    """The errors are in MW + j Mvar, by case and node. The reference bus takes whatever does not add up to nothing.

    Units hold their voltages whatever the error, so their reactive limits are not among these.
    """
    model, state = linear.transmission[period], dispatch.state(linear, period)
    own = model.limits
    guarded = [limit for (limit, _), _ in own.period.transmission.margins if own.holds(limit)]
    found = (*own.of_branches, *own.of_nodes, *own.of_outages(state, 0.0, _WORST_OUTAGES), *own.missed, *guarded)
    limits = [limit for limit in dict.fromkeys(found) if limit.kind != Kind.REACTIVE and limit.head < 0]
    rows, figures = model.rows(limits), np.array([own.values(limits, state), *own.bounds(limits)])
    changes = injection_errors.real @ rows.per_mw.T + injection_errors.imag @ rows.per_mvar.T
    voltage = as_arrays(limits)[0] == Kind.VOLTAGE
    figures[:, voltage] = np.sqrt(np.maximum(figures[:, voltage], 0) / own.typical_mw)
    changes[:, voltage] /= 2 * own.typical_mw * figures[0, voltage]

    values, low, high = figures
    upper, lower = np.flatnonzero(np.isfinite(high)), np.flatnonzero(~voltage | (low > 0))
    keys = [(limits[index], side) for side, indices in ((1, upper), (-1, lower)) for index in indices]
    room = np.append((high - values)[upper], (values - low)[lower])
    names = [own.name(limit, side > 0) for limit, side in keys]
    return Exposure(keys, names, room, np.hstack([changes[:, upper], -changes[:, lower]]))

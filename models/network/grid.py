"""One network in one switching state."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
# Branches to be lost: each is two buses and a circuit. With no circuit, each between the buses in turn.
Contingencies = Literal["all"] | tuple[tuple[int, int, int | None], ...]


def digest(*parts: object) -> str:
    """A fingerprint of arrays and of values whose repr is exact."""
    state = hashlib.blake2b(digest_size=16)
    for part in parts:
        state.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        state.update(b"|")
    return state.hexdigest()


@dataclass(frozen=True, eq=False)
class Grid:
    """A connected network of nodes and in-service branches, in per unit on `base_mva`.

    A node is an index into the arrays. Buses joined by closed switches share one node, and a node that the
    user's file does not name (the open end of a line) has no entry in `nodes`.
    A branch is MATPOWER's: an ideal transformer at the from end, then a pi section.
    """

    name: str
    base_mva: float
    nodes: Mapping[int, int]  # the user's bus number -> node
    slack: int  # a feeder's head, or the angle reference

    # One entry a node.
    v_min_pu: Floats  # 0: no limit
    v_max_pu: Floats  # inf: no limit
    shunt_mw: Floats  # drawn at 1 pu
    shunt_mvar: Floats  # injected at 1 pu

    # One entry a branch.
    from_node: Ints
    to_node: Ints
    from_bus: Ints  # the names that results carry
    to_bus: Ints
    circuit: Ints  # 1, 2, … among branches between the same two buses
    r_pu: Floats
    x_pu: Floats
    shunt_from_pu: NDArray[np.complex128]  # g + jb at each end of the pi section
    shunt_to_pu: NDArray[np.complex128]
    tap: Floats
    shift_rad: Floats
    rating_from_mva: Floats  # inf: no limit
    rating_to_mva: Floats
    rated_by_current: Flags  # then the rating is the one at 1 pu, and scales with the voltage
    angle_limits_degree: Floats | None = None  # the least and the most across each; infinite: no limit
    outside: tuple[int, ...] = ()  # those of `nodes` that are no buses of this grid, but where others inject

    @property
    def size(self) -> int:
        return len(self.v_min_pu)

    @cached_property
    def fingerprint(self) -> str:
        return digest(*(getattr(self, field.name) for field in fields(self)))

    # By content, so that a copy sent to a worker finds what was worked out for the last one.
    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self.fingerprint == other.fingerprint

    @cached_property
    def _buses(self) -> dict[int, int]:
        return {node: bus for bus, node in sorted(self.nodes.items(), reverse=True)}

    def bus(self, node: int) -> int | None:
        """The lowest bus number at a node."""
        return self._buses.get(node)

    def bus_name(self, node: int) -> str:
        return f"bus {self._buses[node]}" if node in self._buses else f"inner node {node}"

    def branch_name(self, branch: int | np.integer) -> str:
        circuit = f" circuit {self.circuit[branch]}" if self.circuit[branch] > 1 else ""
        return f"branch {self.from_bus[branch]}-{self.to_bus[branch]}{circuit}"

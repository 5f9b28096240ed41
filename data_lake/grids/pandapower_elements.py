"""Typed columns of a pandapower file's tables. What cannot be read is collected, so that all of it is reported."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.grids.pandapower_files import NetFile, encodable
from flexclear.data_lake.grids.size import refuse_oversize
from flexclear.data_lake.grids.topology import NO_BUS
from flexclear.data_lake.schemas.names import name_beside_number

_FLAGS = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
_COSTS = ("poly_cost", "pwl_cost")
_ENDS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")


def as_number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _empty(value: Any) -> bool:
    return value is None or value == "" or (isinstance(value, float) and np.isnan(value))


class Net:
    """A file being read, with the faults found so far."""

    def __init__(self, file: NetFile, name: str) -> None:
        self.file = file
        self.name = name
        self.problems: list[Problem] = []
        self.base_kv = pd.Series(dtype=float)  # by bus
        self.idle_faults: dict[tuple[str, float], str] = {}  # by table and index, the first of an element that is out
        self._tables: dict[str, Elements] = {}

    def fault(self, message: str, row: int | None = None, code: str = "grid_value", warning: bool = False) -> None:
        self.problems.append(Problem(encodable(message), self.name, row, code, "warning" if warning else "error"))

    def stop_on_errors(self) -> None:
        if errors := [problem for problem in dict.fromkeys(self.problems) if problem.severity == "error"]:
            raise InputError(errors)

    def parameter(self, key: str) -> float:
        value = as_number(self.file.parameters.get(key))
        if not 0 < value < np.inf:
            self.fault(f"the network's {key} must be a number above 0.")
            return 1.0
        return value

    @cached_property
    def dead_buses(self) -> np.ndarray:
        return self["bus"].index[self["bus"].switched_off]

    @cached_property
    def open_line_ends(self) -> set[tuple[float, ...]]:
        """The line and bus of each open switch."""
        switches = self["switch"]
        switches = switches.where((switches.text("et") == "l") & switches.switched_off)
        return set(zip(*(map(as_number, switches.cells(name)) for name in ("element", "bus")), strict=True))

    def __getitem__(self, table: str) -> "Elements":
        if table not in self._tables:
            self._tables[table] = self._indexed(table)
        return self._tables[table]

    def _indexed(self, table: str) -> "Elements":
        frame = self.file.tables.get(table, pd.DataFrame())
        refuse_oversize(self.name, f"table {table}", len(frame), buses=table == "bus")
        if not _empty(self.file.parameters.get(table)):
            self.fault(f"{table} is not a table. Save the grid again.", code="grid_format")
        if frame.columns.has_duplicates:
            self.fault(f"table {table} has two columns named {frame.columns[frame.columns.duplicated()][0]}.")
            self.stop_on_errors()
        rows = np.array(self.file.rows.get(table, [None] * len(frame)), dtype=object)
        index = np.array([as_number(label) for label in frame.index])
        faulty = ~((index == np.round(index)) & (np.abs(index) < 2**52)) | pd.Index(index).duplicated()
        for at in np.flatnonzero(faulty):
            self.fault(f"{table} {frame.index[at]} needs an index of its own that is a whole number.", rows[at])
        order = np.flatnonzero(~faulty)[np.argsort(index[~faulty])]  # files do not keep the order of the rows
        return Elements(self, table, frame.iloc[order].set_axis(index[order].astype(np.int64)), rows[order])


class Elements:
    """Some rows of one table."""

    def __init__(self, net: Net, table: str, frame: pd.DataFrame, rows: np.ndarray) -> None:
        self.net = net
        self.table = table
        self.frame = frame
        self.rows = rows
        self.index = frame.index.to_numpy(np.int64)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str) -> bool:
        return column in self.frame.columns

    def where(self, mask: np.ndarray) -> "Elements":
        return Elements(self.net, self.table, self.frame.loc[mask], self.rows[mask])

    def in_service(self) -> "Elements":
        return self.where(self.flag("in_service", True) & ~self.idle)

    @property
    def switched_off(self) -> np.ndarray:
        column = "closed" if self.table == "switch" else "in_service"
        return np.array([_FLAGS.get(text.lower()) is False for text in self.text(column)], dtype=bool)

    @property
    def idle(self) -> np.ndarray:
        """Out of service, at a bus that is, or the cost of such a unit. A line stays charged from its other end."""
        if self.table in _COSTS:
            owners = {table for table in self.text("et") if table not in _COSTS}
            idle = {(table, index) for table in owners for index in self.net[table].index[self.net[table].idle]}
            return np.array([owner in idle for owner in self.owners()], dtype=bool)
        dead = [np.isin(list(map(as_number, self.cells(end))), self.net.dead_buses) for end in _ENDS if end in self]
        if self.table == "line":
            ends = (zip(self.index, map(as_number, self.cells(end)), strict=True) for end in _ENDS if end in self)
            opened = (np.array([place in self.net.open_line_ends for place in end], bool) for end in ends)
            dead = [np.logical_or(*pair) for pair in zip(dead, opened, strict=True)]
        everywhere = self.table in ("line", "trafo3w")
        at_dead_bus = (np.all if everywhere else np.any)(dead, axis=0) if dead else False
        # An open switch at a line's end does its work by being open.
        return (self.switched_off & (self.table != "switch" or self.text("et") == "b")) | at_dead_bus

    def owners(self) -> list[tuple[str, float]]:
        """The table and index of the element that each stands for: its own, or a cost's unit."""
        if self.table in _COSTS:
            return list(zip(self.text("et"), map(as_number, self.cells("element")), strict=True))
        return [(self.table, index) for index in self.index.tolist()]

    def faults(self) -> list[str | None]:
        """What `refuse` has kept about each, so far."""
        return [self.net.idle_faults.get(owner) for owner in self.owners()]

    def names(self) -> list[str | None]:
        return list(map(name_beside_number, self.text("name")))

    def origin(self) -> dict[str, Any]:
        labels = [f"{self.table} {index}" for index in self.index]
        names = [" ".join(name.split())[:60] for name in self.text("name")]
        return {
            "element": [f'{label} ("{name}")' if name else label for label, name in zip(labels, names, strict=True)],
            "row": pd.array(self.rows, dtype="Int64"),
        }

    def refuse(self, mask: np.ndarray, message: str, code: str = "grid_value", warning: bool = False) -> None:
        """What is idle need not be valid: its fault is kept, in case a table brings it into service."""
        if mask.any():
            self._report(mask, [message] * int(mask.sum()), code, warning)

    def _report(self, mask: np.ndarray, messages: list[str], code: str = "grid_value", warning: bool = False) -> None:
        faulty = self.where(mask)
        found = zip(faulty.owners(), faulty.origin()["element"], messages, faulty.rows, faulty.idle, strict=True)
        for owner, label, message, row, idle in found:
            if not idle:
                self.net.fault(f"{label} {message}", row, code, warning)
            elif not warning:
                self.net.idle_faults.setdefault(owner, encodable(f"{label} {message}"))

    def cells(self, column: str) -> list[Any]:
        return self.frame[column].tolist() if column in self else [None] * len(self)

    def text(self, column: str) -> np.ndarray:
        texts = ("" if _empty(cell) else encodable(str(cell).strip()) for cell in self.cells(column))
        return np.array(list(texts), dtype=object)

    def number(self, column: str, default: Any = None, positive: bool = False) -> np.ndarray:
        """With no default, every row must have a finite number."""
        if default is None and column not in self and not self.idle.all():
            self.net.fault(f"table {self.table} has no column {column}. Save the grid with pandapower 2 or later.")
            return np.ones(len(self))
        cells = self.cells(column)
        values = np.array([as_number(cell) for cell in cells])
        empty = np.array([_empty(cell) for cell in cells], dtype=bool)
        faulty = ~np.isfinite(values) if default is None else np.isnan(values) & ~empty
        faulty |= positive & (values <= 0)
        if faulty.any():
            wanted = "a number above 0" if positive else "a number"
            found = ["nothing" if empty[at] else repr(cells[at])[:40] for at in np.flatnonzero(faulty)]
            self._report(faulty, [f"needs {wanted} for {column}, and has {cell}." for cell in found])
        return np.where(faulty, 1.0, np.where(empty, np.nan if default is None else default, values))

    def flag(self, column: str, default: bool) -> np.ndarray:
        flags = [_FLAGS.get(text.lower()) if text else default for text in self.text(column)]
        self.refuse(np.array([flag is None for flag in flags], dtype=bool), f"needs true or false for {column}.")
        return np.array([bool(flag) for flag in flags], dtype=bool)

    def bus(self, column: str = "bus") -> np.ndarray:
        self.number(column)
        buses = np.array([as_number(cell) for cell in self.cells(column)])
        unknown = ~np.isin(buses, self.net.base_kv.index)
        for bus in np.unique(buses[unknown & np.isfinite(buses)]):
            self.refuse(buses == bus, f"is at bus {bus:g}, which is not in the bus table.", "unknown_bus")
        return np.where((buses == buses.round()) & (np.abs(buses) < 2**52), buses, NO_BUS).astype(np.int64)

    def kv(self, column: str = "bus") -> np.ndarray:
        return self.net.base_kv.reindex(self.bus(column), fill_value=1.0).to_numpy()

"""A MATPOWER case, from a .m or a .mat file, as grid tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.grids.costs import Cost, cost_rows, curve_text, piecewise_cost, polynomial_cost
from flexclear.data_lake.grids.matlab import interpret, row_lines
from flexclear.data_lake.grids.matlab_syntax import MatlabError
from flexclear.data_lake.grids.size import refuse_oversize
from flexclear.data_lake.grids.topology import NO_BUS, number_circuits
from flexclear.data_lake.schemas import grid_tables
from flexclear.data_lake.schemas.grid_tables import GridTables, typed_frame
from flexclear.data_lake.schemas.names import name_beside_number

_COLUMNS = {
    "bus": "bus type pd qd gs bs area vm va base_kv zone vmax vmin",
    "gen": "bus pg qg qmax qmin vg mbase status pmax pmin",
    "branch": "from_bus to_bus r x b rate_a rate_b rate_c ratio angle status",
}
_WHOLE_NUMBERS = {"bus", "from_bus", "to_bus", "type", "status"}
# Fields that MATPOWER's extensions and its relatives add, and that would change the answer.
_NOT_MODELLED = {
    "storage": "storage units",
    "switch": "switches",
    "busdc": "a DC grid",
    "convdc": "converters",
    "branchdc": "DC branches",
    "dcbus": "a DC grid",
    "bus_dc": "a DC grid",
    "bus3p": "three-phase buses",
    "svc": "static var compensators",
    "tcsc": "series compensators",
    "ssc": "static synchronous compensators",
    "vsc": "converters",
    "A": "extra constraints",
    "N": "extra costs",
}
_NOT_APPLIED = {"reserves": "reserve requirements", "if": "interface limits", "softlims": "soft limits"}
_FUELS = {"solar": "pv", "pv": "pv", "wind": "wind"}
_MAX_COST_TERMS = 200


def read_m(text: str, name: str) -> GridTables:
    try:
        outputs, variables = interpret(text)
    except MatlabError as error:
        raise InputError(Problem(str(error), name, error.line, "grid_syntax")) from None
    return case_tables(variables.get(outputs[0]) if len(outputs) == 1 else find_case(variables, name), name)


def find_case(variables: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """The variables themselves, as in version 1 of the format, or the one struct among them that is a case."""
    if "mpc" not in variables and isinstance(variables.get("bus"), np.ndarray):
        return variables
    cases = [key for key, value in variables.items() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1 and "mpc" not in cases:
        message = f"it holds several cases ({', '.join(cases)}). Save the one to use as mpc."
        raise InputError(Problem(message, name, code="grid_format"))
    return variables["mpc" if "mpc" in cases else cases[0]] if cases else variables


def case_tables(case: Any, name: str) -> GridTables:
    return _Case(case if isinstance(case, Mapping) else {}, name).tables()


class _Case:
    def __init__(self, fields: Mapping[str, Any], name: str) -> None:
        self.fields = fields
        self.name = name
        self.problems: list[Problem] = []

    def fault(self, message: str, row: Any = None, code: str = "grid_format", warning: bool = False) -> None:
        line = None if pd.isna(row) or not row else int(row)
        self.problems.append(Problem(message, self.name, line, code, "warning" if warning else "error"))

    def stop_on_errors(self) -> None:
        if errors := [problem for problem in self.problems if problem.severity == "error"]:
            raise InputError(errors)

    def tables(self) -> GridTables:
        base = self.fields.get("baseMVA")
        base_mva = float(base.item()) if isinstance(base, np.ndarray) and base.size == 1 else np.nan
        if not 0 < base_mva < np.inf:
            self.fault("mpc.baseMVA must be set to a number above 0.")
        bus, gen, branch = map(self.table, _COLUMNS)
        self.check_extensions()
        links = self.dc_lines()
        self.stop_on_errors()
        gen["vg"] = gen["vg"].mask(gen["bus"].isin(bus["bus"][bus["type"] == 1]))  # a PQ bus holds no voltage
        isolated = bus["bus"][bus["type"] == 4]
        generators, costs = self.generators(gen, isolated)
        self.stop_on_errors()
        loads = bus[((bus["pd"] != 0) | (bus["qd"] != 0)) & (bus["type"] != 4)]
        injections = loads.assign(
            kind="load",
            p_mw=loads["pd"],
            q_mvar=loads["qd"],
            nominal_mw=loads["pd"],
            element=_label("the load at bus", loads),
        )
        converters = [end for ends in links if not isolated.isin([one["bus"] for one in ends]).any() for end in ends]
        if converters:
            injections = pd.concat([frame for frame in (injections, pd.DataFrame(converters)) if len(frame)])
        return GridTables(
            buses=_buses(bus.assign(bus_name=self.names("bus_name", len(bus))), gen, base_mva),
            branches=_branches(branch, isolated),
            generators=generators,
            costs=costs,
            injections=typed_frame(grid_tables.GRID_INJECTIONS, injections),
            warnings=tuple(self.problems),
        )

    def names(self, field: str, count: int) -> list[str | None]:
        names = self.fields.get(field)
        return (
            list(map(name_beside_number, names)) if isinstance(names, list) and len(names) == count else [None] * count
        )

    def table(self, field: str) -> pd.DataFrame:
        columns, matrix = _COLUMNS[field].split(), self.fields.get(field)
        if not isinstance(matrix, np.ndarray) or (field == "bus" and not matrix.size):
            self.fault(f"there is no table mpc.{field}. A MATPOWER case sets mpc.bus, mpc.gen and mpc.branch.")
            return pd.DataFrame()
        refuse_oversize(self.name, f"mpc.{field}", len(matrix), buses=field == "bus")
        if not matrix.size:
            matrix = np.zeros((0, len(columns)))
        lines = row_lines(matrix)
        if matrix.shape[1] < len(columns):
            self.fault(
                f"mpc.{field} has {matrix.shape[1]} columns, and needs {len(columns)}: {_COLUMNS[field]}.", lines[0]
            )
            return pd.DataFrame()
        frame = pd.DataFrame(np.asarray(matrix, dtype=float)[:, : len(columns)], columns=columns)
        if field == "branch":
            frame["angle_min_degree"], frame["angle_max_degree"] = self.angle_limits(np.asarray(matrix, dtype=float))
        frame["row"] = pd.arrays.IntegerArray(lines.astype(np.int64), lines == 0)
        idle = frame["status"].to_numpy() <= 0 if "status" in frame else np.zeros(len(frame), bool)
        for column in filter(_WHOLE_NUMBERS.__contains__, columns):
            values = frame[column].to_numpy()
            if column == "type":
                valid, rule = np.isin(values, [1, 2, 3, 4]), "1, 2, 3 or 4"
            else:
                valid, rule = (values == values.round()) & (abs(values) < 2**53), "a whole number"
            for at in np.flatnonzero(~valid & ~idle):
                self.fault(
                    f"entry {at + 1} of mpc.{field} has {values[at]:g} as its {column}, which must be {rule}.",
                    lines[at],
                )
            frame[column] = np.where(valid, values, NO_BUS).astype(np.int64)
        return frame

    def angle_limits(self, branch: np.ndarray) -> np.ndarray:
        """ANGMIN and ANGMAX, or NaN. MATPOWER takes a whole turn for no limit, and so too a pair of zeros."""
        # A solved case of version 1 has flows in these columns. With them it has 15 or 17 in all.
        has_them = "2" in str(self.fields.get("version", "")) or branch.shape[1] in (13, 21)
        if not has_them or branch.shape[1] < 13:
            return np.full((2, len(branch)), np.nan)
        limits = branch[:, 11:13].T
        return np.where((abs(limits) < 360) & limits.any(axis=0), limits, np.nan)

    def check_extensions(self) -> None:
        for field, what in _NOT_MODELLED.items():
            value = self.fields.get(field, [])
            if value.size if isinstance(value, np.ndarray) else len(value):
                self.fault(
                    f"mpc.{field} holds {what}, which cannot be modelled. Remove it, or put an equivalent there.",
                    row_lines(value)[0] if isinstance(value, np.ndarray) else None,
                    "grid_unsupported",
                )
        for field, what in _NOT_APPLIED.items():
            if field in self.fields:
                self.fault(f"the {what} in mpc.{field} are not applied.", code="grid_ignored", warning=True)

    def dc_lines(self) -> list[list[dict[str, Any]]]:
        """For each that is in service, the fixed injections at its two ends."""
        links, found = self.fields.get("dcline"), []
        if not isinstance(links, np.ndarray) or not links.size:
            return []
        for link, line in zip(np.asarray(links, dtype=float), row_lines(links), strict=True):
            start, end, status, sent_mw, arrives_mw, from_mvar, to_mvar, *rest = np.pad(link, (0, 17))
            label, (fixed_loss_mw, loss_share) = f"DC line {start:g}-{end:g} (mpc.dcline)", rest[8:10]
            if status <= 0:
                continue
            if not all(abs(bus) < 2**53 and bus == round(bus) for bus in (start, end)):
                self.fault(f"{label} needs a whole number for each of its buses.", line)
                continue
            if sent_mw and (fixed_loss_mw or loss_share or not arrives_mw):  # MATPOWER works PT out so
                arrives_mw = sent_mw - fixed_loss_mw - loss_share * sent_mw
            message = f"{label} is not dispatched, and holds no voltage: it stays at the file's {sent_mw:g} MW."
            self.fault(message, line, "grid_ignored", warning=True)
            shared = {"kind": "other", "element": label, "row": int(line) or None}
            ends = (int(start), 0 - sent_mw, from_mvar), (int(end), arrives_mw, to_mvar)
            found.append(
                [shared | {"bus": bus, "p_mw": p, "q_mvar": q, "nominal_mw": p} for bus, p, q in ends if p or q]
            )
        return found

    def generators(self, gen: pd.DataFrame, isolated: pd.Series) -> tuple[pd.DataFrame, pd.DataFrame]:
        names = [f"G{number + 1}" for number in range(len(gen))]
        table = self.fields.get("gencost")
        table = table if isinstance(table, np.ndarray) and table.size else np.zeros((0, 4))
        lines = row_lines(table)
        # A second block of rows prices reactive power, which the market does not buy.
        if len(table) not in (0, len(gen), 2 * len(gen)) or table.shape[1] < 4:
            self.fault(
                f"mpc.gencost needs a full row for each of the {len(gen)} generators, and has {len(table)}.", lines[0]
            )
            self.stop_on_errors()
        no_load, pieces = np.full(len(gen), np.nan), []
        faults, curves = np.full((2, len(gen)), None)
        running = ((gen["status"] > 0) & ~gen["bus"].isin(isolated)).to_numpy()
        for at, (row, low, high) in enumerate(
            zip(np.asarray(table, dtype=float), gen["pmin"], gen["pmax"], strict=False)
        ):
            try:
                cost, curves[at] = _cost(row, low, high)
            except ValueError as error:
                faults[at] = f"the cost of generator {names[at]} {error}."
                if running[at]:
                    self.fault(faults[at], lines[at], "grid_cost")
                continue
            no_load[at] = cost.no_load
            pieces += cost_rows(names[at], cost, f"the cost of generator {names[at]}", int(lines[at]) or None)
        fuels = self.fields.get("genfuel")
        fuels = fuels if isinstance(fuels, list) and len(fuels) == len(gen) else [""] * len(gen)
        limits = {"pmin": "p_min_mw", "pmax": "p_max_mw", "qmin": "q_min_mvar", "qmax": "q_max_mvar"}
        generators = gen.rename(columns={"pg": "p_mw", "qg": "q_mvar", "vg": "v_set_pu", **limits}).assign(
            generator=names,
            kind=[_FUELS.get(fuel.strip().lower(), "other") if isinstance(fuel, str) else "other" for fuel in fuels],
            in_service=gen["status"] > 0,
            no_load_cost=no_load,
            curved_cost=curves,
            generator_name=self.names("gen_name", len(gen)),
            fault=faults,
            element=[f"generator {name}" for name in names],
        )
        return (
            typed_frame(grid_tables.GRID_GENERATORS, generators),
            typed_frame(grid_tables.GRID_COSTS, pd.DataFrame(pieces)),
        )


def _cost(row: np.ndarray, p_min_mw: float, p_max_mw: float) -> tuple[Cost, str | None]:
    """In pieces, and as it is stored if it is curved."""
    model, count, terms = row[0], row[3], row[4:]
    if model not in (1, 2):
        raise ValueError(f"has model {model:g}. Use 1 (piecewise linear) or 2 (polynomial)")
    needed = count * (2 if model == 1 else 1)
    if not 0 <= needed <= min(len(terms), _MAX_COST_TERMS) or count != round(count):
        raise ValueError(f"announces {needed:g} numbers, and its row has {len(terms)}. Correct its fourth column")
    terms = terms[: int(needed)]
    if not np.isfinite(terms).all():
        raise ValueError("has a number that is not finite")
    if model == 2:
        return polynomial_cost(terms.tolist(), p_min_mw, p_max_mw), curve_text(terms.tolist())
    points = terms.reshape(-1, 2)
    points = points[np.any(np.diff(points, axis=0, prepend=np.nan) != 0, axis=1)]
    if len(points) == 1 and p_min_mw == p_max_mw:
        return Cost(float(points[0, 1]), (0.0,)), None
    if len(points) < 2 or (np.diff(points[:, 0]) <= 0).any():
        raise ValueError("needs two or more points, in order of rising output")
    return piecewise_cost(points[:, 0], points[:, 1]), None


def _label(word: str, frame: pd.DataFrame) -> list[str]:
    return [f"{word} {bus}" for bus in frame["bus"]]


def _buses(bus: pd.DataFrame, gen: pd.DataFrame, base_mva: float) -> pd.DataFrame:
    """Of several buses of type 3, one whose generators are all out is a standby supply, and no reference."""
    reference = bus["type"] == 3
    standby = bus["bus"].isin(gen["bus"]) & ~bus["bus"].isin(gen["bus"][gen["status"] > 0])
    renamed = bus.rename(
        columns={"vm": "v_pu", "vmin": "v_min_pu", "vmax": "v_max_pu", "gs": "shunt_mw", "bs": "shunt_mvar"}
    )
    return typed_frame(
        grid_tables.GRID_BUSES,
        renamed.assign(
            in_service=bus["type"] != 4,
            reference=reference & ~standby if (reference & ~standby).any() else reference,
            star_point=False,
            outside=False,
            base_mva=base_mva,
            element=_label("bus", bus),
        ),
    )


def _branches(branch: pd.DataFrame, isolated: pd.Series) -> pd.DataFrame:
    rating = branch["rate_a"].replace(0, np.inf)
    return typed_frame(
        grid_tables.GRID_BRANCHES,
        branch.rename(columns={"r": "r_pu", "x": "x_pu", "angle": "shift_degree"}).assign(
            circuit=number_circuits(branch["from_bus"].to_numpy(), branch["to_bus"].to_numpy()),
            kind=np.where((branch["ratio"] != 0) | (branch["angle"] != 0), "transformer", "line"),
            in_service=(branch["status"] > 0) & ~branch["from_bus"].isin(isolated) & ~branch["to_bus"].isin(isolated),
            from_closed=True,
            to_closed=True,
            g_from_pu=0.0,
            g_to_pu=0.0,
            b_from_pu=branch["b"] / 2,
            b_to_pu=branch["b"] / 2,
            tap=branch["ratio"].replace(0, 1.0),
            rating_from_mva=rating,
            rating_to_mva=rating,
            rated_by_current=False,
            element=[f"branch {a}-{b}" for a, b in zip(branch["from_bus"], branch["to_bus"], strict=True)],
        ),
    )

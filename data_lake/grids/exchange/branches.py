"""pypowsybl's lines, transformers and switches, which are in ohms and siemens, as pi sections in per unit."""

from collections.abc import Iterator
from math import inf, sqrt
from typing import Any

from flexclear.data_lake.grids.exchange.buses import Bus, Layout, Terminal
from flexclear.data_lake.schemas.names import tidy_name

BASE_MVA = 100.0
_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3"}

Section = dict[str, Any]  # a row of grid_branches, but with a Bus at each end, and the element's `id`


def label(kind: str, row: Any) -> str:
    """Names need not differ, and ids do."""
    name, own_id = tidy_name(row.name), tidy_name(row.Index)
    return f'{kind} "{name}" ({own_id})' if name and name != own_id else f'{kind} "{own_id}"'


class Branches:
    """With `in_per_unit`, the file gave its lines so: one between two nominal voltages then has no ratio.

    With `split_magnetising`, a winding has half of that admittance at each end, where pypowsybl has all at the first.
    """

    def __init__(self, layout: Layout, *, in_per_unit: bool, split_magnetising: bool) -> None:
        self._layout, self._in_per_unit, self._split_magnetising = layout, in_per_unit, split_magnetising
        self.boundary_points: dict[str, Bus] = {}  # by the boundary line that ends there
        self.overloaded: list[str] = []  # what to warn of
        limits = layout.network.get_loading_limits().reset_index()
        self._limits: dict[Terminal, list[tuple[str, float]]] = {}
        for row in limits[(limits["acceptable_duration"] == -1) & (limits["value"] > 0)].itertuples():
            terminal = Terminal(row.element_id, _SIDES.get(row.side, ""))
            self._limits.setdefault(terminal, []).append((row.type, row.value))

    def sections(self) -> list[Section]:
        kinds = self._lines, self._boundary_lines, self._two_windings, self._three_windings, self._switches
        return [section for kind in kinds for section in kind()]

    def _rating(self, end: Terminal | Bus) -> tuple[float, bool]:
        """The least permanent limit in MVA, and whether it is one of current."""
        if isinstance(end, Bus):
            return inf, True
        per_ampere = sqrt(3) * self._layout.at[end].kv / 1000
        limits = self._limits.get(end, [])
        found = [(value * per_ampere, True) if kind == "CURRENT" else (value, False) for kind, value in limits]
        return min(found, default=(inf, True))

    def _section(
        self,
        kind: str,
        row: Any,
        ends: tuple[Terminal | Bus, Terminal | Bus],
        ohm: complex,
        siemens: tuple[complex, complex] = (0, 0),
        ratio: float = 1.0,
        lead_degree: float = 0.0,
    ) -> Section:
        """An ideal transformer multiplies the first end's kV by `ratio`, and the rest is at the second end's."""
        start, end = (one if isinstance(one, Bus) else self._layout.at[one] for one in ends)
        closed = [isinstance(one, Bus) or self._layout.closed[one] for one in ends]
        base_ohm, tap = end.kv**2 / BASE_MVA, end.kv / (ratio * start.kv)
        series, near, far = ohm / base_ohm, siemens[0] * base_ohm, siemens[1] * base_ohm
        if kind == "line" and self._in_per_unit and tap != 1 and series:
            near, far = (near + (1 - tap) / series) / tap**2, far + (1 - 1 / tap) / series
            series, tap = series * tap, 1.0
        (from_mva, from_current), (to_mva, to_current) = map(self._rating, ends)
        # PSS/E rates a transformer in MVA, which pypowsybl turns into amperes as it does a line's.
        by_current = from_current and to_current and not (self._in_per_unit and kind == "transformer")
        return {
            "id": row.Index,
            "from_bus": start,
            "to_bus": end,
            "kind": "switch" if not series and tap == 1 and not lead_degree else kind,
            "in_service": any(done for one, done in zip(ends, closed, strict=True) if isinstance(one, Terminal)),
            "from_closed": closed[0],
            "to_closed": closed[1],
            "r_pu": series.real,
            "x_pu": series.imag,
            "g_from_pu": near.real,
            "b_from_pu": near.imag,
            "g_to_pu": far.real,
            "b_to_pu": far.imag,
            "tap": tap,
            "shift_degree": 0 - lead_degree,
            "rating_from_mva": from_mva,
            "rating_to_mva": to_mva,
            "rated_by_current": by_current,
            "element": label(kind, row),
        }

    def _lines(self) -> Iterator[Section]:
        for row in self._layout.table("lines").itertuples():
            shunts = complex(row.g1, row.b1), complex(row.g2, row.b2)
            yield self._section("line", row, _both_ends(row), complex(row.r, row.x), shunts)

    def _boundary_lines(self) -> Iterator[Section]:
        """Each leads to a boundary point, at which the two halves of a tie line meet."""
        points: dict[str, Bus] = {}
        for row in self._layout.table("boundary_lines").sort_index().itertuples():
            inside, key = Terminal(row.Index), row.tie_line_id or row.Index
            if key not in points:
                point = Bus([f"{key}/boundary"], self._layout.at[inside].kv, name=row.pairing_key, boundary=True)
                points[key] = self._layout.add(point)
            point = self.boundary_points[row.Index] = points[key]
            # pypowsybl has all of the charging at the near end, where the file has half.
            half = complex(row.g, row.b) / 2
            section = self._section("line", row, (inside, point), complex(row.r, row.x), (half, half))
            if not row.paired:  # no purchase could change its flow, so a rating could only cut the schedule
                if section["in_service"] and abs(row.p0) > section["rating_from_mva"]:
                    self.overloaded.append(
                        f"{section['element']} carries a fixed {abs(row.p0):g} MW to or from the boundary, "
                        f"beyond its rating of {section['rating_from_mva']:.0f} MVA, which is not held."
                    )
                section["rating_from_mva"] = inf
            yield section

    def _two_windings(self) -> Iterator[Section]:
        for row in self._layout.table("2_windings_transformers").itertuples():
            yield self._winding(row, _both_ends(row), "")

    def _three_windings(self) -> Iterator[Section]:
        for row in self._layout.table("3_windings_transformers").itertuples():
            star = self._layout.add(Bus([f"{row.Index}/star"], row.rated_u0))
            for side in "123":
                yield self._winding(row, (Terminal(row.Index, side), star), side)

    def _winding(self, row: Any, ends: tuple[Terminal, Terminal | Bus], side: str) -> Section:
        r, x, g, b = (getattr(row, f"{part}{side}_at_current_tap") for part in "rxgb")
        ratio, lead_degree = getattr(row, f"rho{side}"), getattr(row, f"alpha{side}")
        far = complex(g, b) / 2 if self._split_magnetising else 0j
        return self._section("transformer", row, ends, complex(r, x), (complex(g, b) - far, far), ratio, lead_degree)

    def _switches(self) -> Iterator[Section]:
        """Those between buses that the file lists. The others are within a bus."""
        listed = self._layout.by_id
        for row in self._layout.table("switches").itertuples():
            if row.bus_breaker_bus1_id in listed and row.bus_breaker_bus2_id in listed:
                ends = listed[row.bus_breaker_bus1_id], listed[row.bus_breaker_bus2_id]
                yield self._section("switch", row, ends, 0j) | {"in_service": not row.open}


def _both_ends(row: Any) -> tuple[Terminal, Terminal]:
    return Terminal(row.Index, "1"), Terminal(row.Index, "2")

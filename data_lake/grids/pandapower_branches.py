"""pandapower's lines, transformers, impedances and switches as pi sections, by the models in its manual."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from flexclear.data_lake import tolerances
from flexclear.data_lake.grids.pandapower_elements import Elements, Net
from flexclear.data_lake.grids.topology import number_circuits
from flexclear.data_lake.schemas.grid_tables import GRID_BRANCHES, typed_frame

_MICRO, _NANO = 1e-6, 1e-9

_SWITCH_R_OVER_X = 2.0
_SIDES = ("hv", "mv", "lv")
# An xward's source gives (E² - V²) / 2x Mvar, as one of voltage E behind x would, to first order in E - V. So only this
# share of the reactance is put there, and the rest is a branch.
XWARD_SOURCE_SHARE = 0.05


def star_buses(net: Net) -> np.ndarray:
    """A number for the star point of each three-winding transformer, after the file's last bus."""
    return net.base_kv.index.max() + 1 + np.arange(len(net["trafo3w"]))


def xward_sources(net: Net) -> tuple[Elements, np.ndarray]:
    """The xwards in service, and a number for the source of each, after the star points."""
    xward = net["xward"].in_service()
    return xward, net.base_kv.index.max() + 1 + len(net["trafo3w"]) + np.flatnonzero(
        np.isin(net["xward"].index, xward.index)
    )


def branches(net: Net, base_mva: float) -> pd.DataFrame:
    switches = net["switch"]
    switches.refuse(~np.isin(switches.text("et"), ["b", "l", "t", "t3"]), "needs b, l, t or t3 for et.")
    parts = [
        _lines(net, base_mva),
        _two_windings(net, base_mva),
        *_three_windings(net, base_mva),
        _impedances(net["impedance"], base_mva),
        _bus_switches(switches.where(switches.text("et") == "b"), base_mva),
        _xwards(net, base_mva),
    ]
    frame = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    dead = frame["from_bus"].isin(net.dead_buses) | frame["to_bus"].isin(net.dead_buses)
    frame["in_service"] &= ~dead | (frame["kind"] == "line")  # a line stays charged from its other end
    frame["circuit"] = number_circuits(frame["from_bus"].to_numpy(), frame["to_bus"].to_numpy())
    return typed_frame(GRID_BRANCHES, frame)


def _section(
    elements: Elements, ends: tuple[Any, Any], series: Any, shunts: tuple[Any, Any] = (0.0, 0.0), **given: Any
) -> pd.DataFrame:
    columns = {
        "from_bus": ends[0],
        "to_bus": ends[1],
        "kind": "line",
        "in_service": elements.flag("in_service", True),
        "from_closed": True,
        "to_closed": True,
        "r_pu": np.real(series),
        "x_pu": np.imag(series),
        "g_from_pu": np.real(shunts[0]),
        "b_from_pu": np.imag(shunts[0]),
        "g_to_pu": np.real(shunts[1]),
        "b_to_pu": np.imag(shunts[1]),
        "tap": 1.0,
        "shift_degree": 0.0,
        "rating_from_mva": np.inf,
        "rating_to_mva": np.inf,
        "rated_by_current": False,
        "fault": elements.faults(),
    }
    return pd.DataFrame(columns | given | elements.origin())


def _closed(elements: Elements, kind: str, *ends: str) -> list[np.ndarray]:
    """For each end, whether no switch is open there."""
    switches = elements.net["switch"]
    switches = switches.where((switches.text("et") == kind) & ~switches.flag("closed", True))
    opened = list(zip(switches.number("element").tolist(), switches.bus().tolist(), strict=True))
    places = [list(zip(elements.index.tolist(), elements.bus(end).tolist(), strict=True)) for end in ends]
    known, open_places = {place for end in places for place in end}, set(opened)
    idle = set(elements.index[elements.idle].tolist()) if opened else set()
    switches.refuse(
        np.array([place not in known and place[0] not in idle for place in opened], dtype=bool),
        f"is not at an end of the {elements.table} that it names. Correct its bus or its element.",
    )
    return [np.array([place not in open_places for place in end], dtype=bool) for end in places]


def _permitted(elements: Elements) -> np.ndarray:
    """The share of the nameplate rating that may be used. Converted MATPOWER cases mark no limit with 0."""
    share = elements.number("df", 1.0) * elements.number("max_loading_percent", 100.0) / 100
    return np.where(share == 0, np.inf, share)


def _lines(net: Net, base_mva: float) -> pd.DataFrame:
    line = net["line"]
    length, parallel = line.number("length_km", positive=True), line.number("parallel", 1.0, positive=True)
    unusable = np.isin(line.bus("from_bus"), [bus for table, bus in net.idle_faults if table == "bus"])
    from_kv = np.where(unusable, line.kv("to_bus"), line.kv("from_bus"))
    base_ohm = from_kv**2 / base_mva
    series = (line.number("r_ohm_per_km") + 1j * line.number("x_ohm_per_km")) * length / parallel / base_ohm
    susceptance = 2 * np.pi * net.parameter("f_hz") * line.number("c_nf_per_km") * _NANO
    shunt = (line.number("g_us_per_km", 0.0) * _MICRO + 1j * susceptance) * length * parallel * base_ohm / 2
    current_ka = line.number("max_i_ka", np.inf) * parallel
    current_ka = np.where(current_ka == 0, np.inf, current_ka * _permitted(line))
    closed = _closed(line, "l", "from_bus", "to_bus")
    return _section(
        line,
        (line.bus("from_bus"), line.bus("to_bus")),
        series,
        (shunt, shunt),
        from_closed=closed[0],
        to_closed=closed[1],
        rating_from_mva=np.sqrt(3) * current_ka * from_kv,
        rating_to_mva=np.sqrt(3) * current_ka * line.kv("to_bus"),
        rated_by_current=True,
    )


@dataclass
class _Windings:
    """Two-winding transformers. Each pair is (high side, low side); impedances are per unit of `sn_mva`."""

    buses: tuple[np.ndarray, np.ndarray]
    bus_kv: tuple[np.ndarray, np.ndarray]
    rated_kv: tuple[np.ndarray, np.ndarray]
    taps: tuple[Any, Any]  # complex factors on the rated voltages
    sn_mva: np.ndarray
    impedance: np.ndarray
    magnetising_mva: Any
    shift_degree: Any


def _transformers(elements: Elements, windings: _Windings, base_mva: float, **given: Any) -> pd.DataFrame:
    high, low = (windings.rated_kv[side] * windings.taps[side] / windings.bus_kv[side] for side in (0, 1))
    parallel = elements.number("parallel", 1.0, positive=True)
    series = windings.impedance * np.abs(low) ** 2 * base_mva / windings.sn_mva / parallel
    magnetising = windings.magnetising_mva * parallel / base_mva / np.abs(low) ** 2

    # The T circuit, with the magnetising branch between the two leakages, turned into a pi section.
    first = series.real * elements.number("leakage_resistance_ratio_hv", 0.5)
    first = first + 1j * series.imag * elements.number("leakage_reactance_ratio_hv", 0.5)
    second = series - first
    series = series + first * second * magnetising
    rating = windings.sn_mva * parallel * _permitted(elements)
    columns = {
        "kind": "transformer",
        "tap": np.abs(high / low),
        "shift_degree": windings.shift_degree + np.angle(high / low, deg=True),
        "rating_from_mva": rating * windings.bus_kv[0] / windings.rated_kv[0],
        "rating_to_mva": rating * windings.bus_kv[1] / windings.rated_kv[1],
        "rated_by_current": True,
    }
    shunts = (second * magnetising / series, first * magnetising / series)
    return _section(elements, windings.buses, series, shunts, **columns | given)


def _tap(elements: Elements, prefix: str = "tap") -> np.ndarray:
    """The complex factor by which a tap changer multiplies its winding's voltage."""
    steps = np.nan_to_num(elements.number(f"{prefix}_pos", np.nan) - elements.number(f"{prefix}_neutral", np.nan))
    size = steps * elements.number(f"{prefix}_step_percent", 0.0) / 100
    angle = np.radians(elements.number(f"{prefix}_step_degree", 0.0))
    if f"{prefix}_changer_type" in elements:
        kind = elements.text(f"{prefix}_changer_type")
    else:
        kind = np.where(elements.flag(f"{prefix}_phase_shifter", False), "Ideal", "Ratio")
    modelled = np.isin(kind, ["Ideal", "Ratio", "Symmetrical"]) & np.isin(elements.text(f"{prefix}_side"), _SIDES)
    elements.refuse(
        ~modelled & (size != 0) & ~elements.flag("tap_dependency_table", False),
        f"has no {prefix}_changer_type or {prefix}_side that moves it, so its tap stays neutral, as in pandapower.",
        "grid_ignored",
        warning=True,
    )
    ideal = np.exp(1j * np.where(angle != 0, steps * angle, 2 * np.arcsin(size / 2)))
    return np.where(modelled, np.where(kind == "Ideal", ideal, 1 + size * np.exp(1j * angle)), 1.0)


def _leakage(elements: Elements, suffix: str, percent: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
    total, real = percent or (elements.number(f"vk{suffix}"), elements.number(f"vkr{suffix}"))
    elements.refuse(np.abs(real) > np.abs(total), f"has vkr{suffix} above vk{suffix}. Correct them.")
    return (real + 1j * np.sign(total) * np.sqrt(total**2 - real**2)) / 100


def _magnetising_mva(elements: Elements, sn_mva: np.ndarray) -> np.ndarray:
    loss, total = elements.number("pfe_kw") / 1000, elements.number("i0_percent") / 100 * sn_mva
    return loss - 1j * np.sqrt(np.maximum(total**2 - loss**2, 0))


def _refuse_tap_curves(elements: Elements, *columns: str) -> None:
    for column in columns:
        elements.refuse(
            elements.flag(column, False),
            f"has {column} set, which cannot be modelled. Enter its values at the present tap, and unset it.",
            "grid_unsupported",
        )


def _two_windings(net: Net, base_mva: float) -> pd.DataFrame:
    trafo = net["trafo"]
    _refuse_tap_curves(trafo, "tap_dependent_impedance")
    tap, percent = _tap(trafo).astype(complex), (trafo.number("vk_percent"), trafo.number("vkr_percent"))
    if (tabled := trafo.flag("tap_dependency_table", False)).any():
        table = net["trafo_characteristic_table"]
        entries = zip(table.number("id_characteristic"), table.number("step"), strict=True)
        position = {entry: at for at, entry in enumerate(entries)}
        wanted = zip(trafo.number("id_characteristic_table", np.nan), trafo.number("tap_pos", np.nan), strict=True)
        found = np.array([position.get(entry, -1) for entry in wanted])
        trafo.refuse(tabled & (found < 0), "has no row for its tap_pos in trafo_characteristic_table.")
        tabled &= found >= 0
        ratio = table.number("voltage_ratio", np.nan) * np.exp(1j * np.radians(table.number("angle_deg", 0.0)))
        tap[tabled] = ratio[found[tabled]]
        for values, column in zip(percent, ("vk_percent", "vkr_percent"), strict=True):
            values[tabled] = table.number(column, np.nan)[found[tabled]]
    second = _tap(trafo, "tap2")
    high, low = (
        np.where(trafo.text("tap_side") == side, tap, 1) * np.where(trafo.text("tap2_side") == side, second, 1)
        for side in ("hv", "lv")
    )
    sn_mva = trafo.number("sn_mva", positive=True)
    windings = _Windings(
        buses=(trafo.bus("hv_bus"), trafo.bus("lv_bus")),
        bus_kv=(trafo.kv("hv_bus"), trafo.kv("lv_bus")),
        rated_kv=(trafo.number("vn_hv_kv", positive=True), trafo.number("vn_lv_kv", positive=True)),
        taps=(high, low),
        sn_mva=sn_mva,
        impedance=_leakage(trafo, "_percent", percent),
        magnetising_mva=_magnetising_mva(trafo, sn_mva),
        shift_degree=trafo.number("shift_degree", 0.0),
    )
    closed = _closed(trafo, "t", "hv_bus", "lv_bus")
    return _transformers(trafo, windings, base_mva, from_closed=closed[0], to_closed=closed[1])


def _three_windings(net: Net, base_mva: float) -> list[pd.DataFrame]:
    """Three two-winding transformers that meet at a star point on the high side's voltage."""
    trafo = net["trafo3w"]
    if not len(trafo):
        return []
    _refuse_tap_curves(trafo, "tap_dependent_impedance", "tap_dependency_table")
    sn_mva = [trafo.number(f"sn_{side}_mva", positive=True) for side in _SIDES]
    # vk_hv is measured between hv and mv, vk_mv between mv and lv, and vk_lv between lv and hv.
    pairs = [
        _leakage(trafo, f"_{_SIDES[at]}_percent") / np.minimum(sn_mva[at], sn_mva[(at + 1) % 3]) for at in range(3)
    ]
    tap, at_star = _tap(trafo), trafo.flag("tap_at_star_point", False)
    loss_side = np.where(trafo.text("loss_side") == "", "hv", trafo.text("loss_side"))
    trafo.refuse(~np.isin(loss_side, _SIDES), "needs hv, mv or lv for loss_side.", "grid_unsupported")
    closed = _closed(trafo, "t3", "hv_bus", "mv_bus", "lv_bus")
    sections = []
    for at, side in enumerate(_SIDES):
        tapped = trafo.text("tap_side") == side
        order = 1 if side == "hv" else -1

        def pair(outer: Any, star: Any, order: int = order) -> Any:
            return (outer, star)[::order]

        windings = _Windings(
            buses=pair(trafo.bus(f"{side}_bus"), star_buses(net)),
            bus_kv=pair(trafo.kv(f"{side}_bus"), trafo.kv("hv_bus")),
            rated_kv=pair(trafo.number(f"vn_{side}_kv", positive=True), trafo.number("vn_hv_kv", positive=True)),
            taps=pair(np.where(tapped & ~at_star, tap, 1), np.where(tapped & at_star, 1 / tap, 1)),
            sn_mva=sn_mva[at],
            impedance=(pairs[at] + pairs[at - 1] - pairs[at - 2]) / 2 * sn_mva[at],
            magnetising_mva=np.where(loss_side == side, _magnetising_mva(trafo, sn_mva[at]), 0),
            shift_degree=trafo.number(f"shift_{side}_degree", 0.0),
        )
        outer, star = pair("from", "to")
        given = {f"{outer}_closed": closed[at], f"rating_{star}_mva": np.inf}
        sections.append(_transformers(trafo, windings, base_mva, **given))
    return sections


def _impedances(impedance: Elements, base_mva: float) -> pd.DataFrame:
    scale = base_mva / impedance.number("sn_mva", positive=True)
    forward, back = (impedance.number(f"r{way}_pu") + 1j * impedance.number(f"x{way}_pu") for way in ("ft", "tf"))
    impedance.refuse(
        ~np.isclose(forward, back, rtol=tolerances.SAME_IMPEDANCE_SHARE, atol=0),
        "differs by direction, which cannot be modelled. Make its ft and tf values equal.",
        "grid_unsupported",
    )
    start, end = ((impedance.number(f"g{at}_pu", 0.0) + 1j * impedance.number(f"b{at}_pu", 0.0)) / scale for at in "ft")
    return _section(impedance, (impedance.bus("from_bus"), impedance.bus("to_bus")), forward * scale, (start, end))


def _xwards(net: Net, base_mva: float) -> pd.DataFrame:
    xward, sources = xward_sources(net)
    ohm = xward.number("r_ohm") + 1j * xward.number("x_ohm", positive=True) * (1 - XWARD_SOURCE_SHARE)
    return _section(xward, (xward.bus(), sources), ohm * base_mva / xward.kv() ** 2)


def _bus_switches(switch: Elements, base_mva: float) -> pd.DataFrame:
    ohm = np.maximum(switch.number("z_ohm", 0.0), 0)
    series = ohm * base_mva / switch.kv() ** 2 * (_SWITCH_R_OVER_X + 1j) / np.hypot(_SWITCH_R_OVER_X, 1)
    rating = np.where(ohm > 0, np.sqrt(3) * switch.number("in_ka", np.inf) * switch.kv(), np.inf)
    return _section(
        switch,
        (switch.bus(), switch.bus("element")),
        series,
        kind=np.where(ohm > 0, "line", "switch"),
        in_service=switch.flag("closed", True),
        rating_from_mva=rating,
        rating_to_mva=rating,
        rated_by_current=True,
    )

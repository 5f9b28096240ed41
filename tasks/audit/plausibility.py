"""Input that is valid, and probably not what was meant."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from flexclear.data_lake import tolerances
from flexclear.data_lake.config.settings import FILE, TRANSMISSION, Settings
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.microseconds import MINUTE_US, instant
from flexclear.data_lake.store.snapshot import records
from flexclear.data_lake.times import show_time
from flexclear.expectations.conflicts import conflicts
from flexclear.expectations.idle_bids import stopping_short
from flexclear.expectations.verdicts import left_out
from flexclear.models.market.window import Feeder, Generator
from flexclear.models.physics.operating_point import feeder_state
from flexclear.tasks.grids.build import build_grid
from flexclear.tasks.grids.override_book import GeneratorOverride, OverrideBook, in_force_together
from flexclear.tasks.grids.override_checks import grid_file
from flexclear.tasks.grids.units import file_units, overridden
from flexclear.tasks.window.assemble import WindowSource
from flexclear.tasks.window.series import Series

# Times all the load and generation in a network's grid file. A slip of kW for MW is a factor of 1,000.
IMPLAUSIBLE_FACTOR = 5
_SERIES_COLUMNS = ["network", "bus", "kind"]
_IN_KW = 'If it is in kW, say so in its header, as in "{} (kW)", or give its source scale = 0.001.'


def _warning(code: str, message: str, file: str | None, row: int | None = None) -> Problem:
    return Problem(message, file, row, code, "warning")


def table_warnings(source: WindowSource) -> Iterator[Problem]:
    settings = source.settings
    forecasts, actuals, bids = (source.inputs.rows(table) for table in ("forecasts", "actuals", "bids"))
    size_mw = {name: _size_mw(source, name) for name in settings.networks}
    for table, rows in (("forecasts", forecasts), ("actuals", actuals)):
        for row in records(conflicts(table, rows, settings.interval_minutes * MINUTE_US)):
            yield left_out(row.reason, None, row.file, row.row, "conflict")
        largest = rows.sort_values("p_mw", key=abs, ascending=False, kind="stable").drop_duplicates(_SERIES_COLUMNS)
        yield from _too_large(largest, "p_mw", "p", size_mw)
    yield from _too_large(bids, "quantity_mw", "quantity", size_mw)
    yield from _ending_early(forecasts, bids, settings)
    yield from _improbable(forecasts)
    for row in records(bids.drop_duplicates("provider")):
        if message := settings.misspelt_provider(row.provider):
            yield _warning("misspelt_provider", message, row.file, row.row)
    last_gate = bids["end"] - (settings.interval_minutes + settings.gate_closure_minutes) * MINUTE_US
    for row in records(bids[bids["issued_at"] > last_gate]):
        message = (
            f'bid "{row.bid_id}" was issued at {show_time(instant(row.issued_at), settings.timezone)}, less than '
            f"{settings.gate_closure_minutes} minutes before its interval. The gate had closed, so it is not seen."
        )
        yield _warning("after_gate_closure", message, row.file, row.row)
    for row in records(bids[(bids["price"] >= settings.value_of_lost_load) & (bids["quantity_mw"] > 0)]):
        message = (
            f'bid "{row.bid_id}" asks {row.price:g}, which is not below value_of_lost_load '
            f"({settings.value_of_lost_load:g}), so the TSO would shed load before buying it."
        )
        yield _warning("price_above_lost_load", message, row.file, row.row)
    for row in records(bids[(bids["price"] <= -settings.value_of_lost_load) & (bids["quantity_mw"] > 0)]):
        message = (
            f'bid "{row.bid_id}" would pay {-row.price:g}, which is not below value_of_lost_load '
            f"({settings.value_of_lost_load:g}), so the TSO could shed or spill to take it. Check its sign and unit."
        )
        yield _warning("price_floor", message, row.file, row.row)
    for at, reason in stopping_short(bids, settings.interval_minutes * MINUTE_US).items():
        (row,) = records(bids.iloc[[at]])
        yield _warning("stops_short", f'bid "{row.bid_id}": {reason}', row.file, row.row)


def dear_generators(source: WindowSource) -> Iterator[Problem]:
    """Those that the market would shed load before it ran, as it would all of them if prices were in yen."""
    settings, inputs = source.settings, source.inputs
    if not settings.transmission:
        return
    lost_load, tables = settings.value_of_lost_load, inputs.grid(TRANSMISSION)

    def warning(name: str, price: float, file: str | None, row: int | None) -> Problem:
        message = (
            f'generator "{name}" costs {price:,.10g} a MWh, which is not below value_of_lost_load ({lost_load:,.10g}), '
            f"so load would be shed before it ran at that price. Set value_of_lost_load in {settings.currency}, the "
            f"currency of the costs, in {FILE}."
        )
        return _warning("price_above_lost_load", message, file, row)

    rows = OverrideBook(inputs, GeneratorOverride, settings.interval_minutes * MINUTE_US).rows
    dear = {row.generator: row for row in reversed(rows) if row.price is not None and row.price >= lost_load}
    yield from (warning(name, row.price or 0.0, row.file, row.row) for name, row in sorted(dear.items()))

    # The file's costs, within the limits that the file or any row gives, and as far as the market could need them.
    demand_mw = sum(float(inputs.grid(name).injections["p_mw"].abs().sum()) for name in settings.networks)
    forecasts = inputs.rows("forecasts").query("kind == 'load'")
    demand_mw = max(demand_mw, float(forecasts.groupby(_SERIES_COLUMNS, dropna=False)["p_mw"].max().sum()))
    grid, file = build_grid(TRANSMISSION, tables, feeder=False), grid_file(inputs, TRANSMISSION)
    lines = dict(tables.costs[["generator", "row"]].dropna().itertuples(index=False))
    for name, unit in file_units(tables).items():
        own = [row for row in rows if row.generator == name]
        states = [*in_force_together(own), *([] if any(not row.precedence[0] for row in own) else [()])]
        costed = (state for state in states if all(row.price is None for row in state))
        units = (overridden(unit, state).generator(grid, demand_mw) for state in costed)
        price = max((_dearest_price(one, demand_mw) for one in units), default=-np.inf)
        if price >= lost_load:
            yield warning(name, price, file, lines.get(name))


def _dearest_price(unit: Generator, demand_mw: float) -> float:
    """Of the output that the market is free to leave unused."""
    most_mw = min(unit.p_max_mw, max(demand_mw, unit.p_min_mw + tolerances.FIXED_OUTPUT_MW))
    return max((price for start, _, price in unit.steps() if max(start, unit.p_min_mw) < most_mw), default=-np.inf)


def _size_mw(source: WindowSource, network: str) -> float:
    tables = source.inputs.grid(network)
    size = tables.injections[["p_mw", "nominal_mw"]].abs().max(axis=1).sum()
    units = tables.generators["p_max_mw" if network == TRANSMISSION else "p_mw"].abs()
    return float(size + units[np.isfinite(units)].sum())


def _too_large(rows: pd.DataFrame, column: str, header: str, size_mw: dict[str, float]) -> Iterator[Problem]:
    size = rows["network"].map(size_mw).astype(float)
    for row in records(rows[(size > 0) & (rows[column].abs() > IMPLAUSIBLE_FACTOR * size)]):
        mw, size_there = getattr(row, column), size_mw[row.network]
        message = (
            f'{column} is {mw:g}, which is {abs(mw) / size_there:,.0f} times all that the grid file of "{row.network}" '
            f"has ({size_there:g} MW). {_IN_KW.format(header)}"
        )
        yield _warning("kw_as_mw", message, row.file, row.row)


def _ending_early(forecasts: pd.DataFrame, bids: pd.DataFrame, settings: Settings) -> Iterator[Problem]:
    if forecasts.empty:
        if settings.sources.forecasts:
            yield _warning("no_forecasts", "the forecasts source gave no rows, so no interval can be cleared.", FILE)
        return
    last = forecasts.sort_values("end", kind="stable").drop_duplicates(_SERIES_COLUMNS, keep="last")
    latest = int(last["end"].max())

    def shown(time: int) -> str:
        return show_time(instant(time), settings.timezone)

    for row in records(last[last["end"] < latest]):
        message = (
            f"the forecast of {Series(row.network, row.bus, row.kind)} ends early, at {shown(row.end)}, and others run "
            f"to {shown(latest)}. Its last value holds for {settings.max_hold_minutes} minutes; then windows stop."
        )
        yield _warning("series_ends_early", message, row.file, row.row)
    if len(bids) and bids["start"].max() >= latest:
        message = (
            f"the forecasts end early, at {shown(latest)}, and bids start as late as {shown(bids['start'].max())}. "
            "No interval after the forecasts' end can be cleared."
        )
        yield _warning("series_ends_early", message, last["file"].iloc[-1])


def _improbable(forecasts: pd.DataFrame) -> Iterator[Problem]:
    key = [*_SERIES_COLUMNS, "start", "issued_at"]
    rows = forecasts[forecasts["scenario"].notna() & forecasts["probability"].notna()]
    rows = rows.drop_duplicates([*key, "scenario"])
    rows = rows.assign(total=rows.groupby(key, dropna=False)["probability"].transform("sum"))
    # Beside a row with no scenario, what is missing of 1 is that row's.
    plain = forecasts[forecasts["scenario"].isna()][[*_SERIES_COLUMNS, "start"]].drop_duplicates().assign(plain=True)
    rows = rows.merge(plain, how="left")
    short = (rows["total"] < 1 - tolerances.PROBABILITY_SUM_WARNED) & rows["plain"].isna()
    rows = rows[(rows["total"] > 1 + tolerances.PROBABILITY_SUM_WARNED) | short]
    for row in records(rows.drop_duplicates(key)):
        message = f"the probabilities of this series' scenarios add up to {row.total:g}, and are scaled to add up to 1."
        yield _warning("probabilities", message, row.file, row.row)


def feeder_warnings(feeder: Feeder, file: str, when: str) -> Iterator[Problem]:
    """`when` says which loads these are."""
    grid = feeder.grid
    if len(grid.from_node) and not np.isfinite([grid.rating_from_mva, grid.rating_to_mva]).any():
        message = (
            f'feeder "{grid.name}" has no ratings, so no branch can be overloaded. '
            "Give them in the grid file, or as rating_mva in a branches table."
        )
        yield _warning("no_ratings", message, file)
    state, violations = feeder_state(feeder)
    if state is None:
        message = (
            f'feeder "{grid.name}" is beyond its limits {when}: no voltage can carry {feeder.load_mw.sum():g} MW of '
            "load. Check that loads are in MW and not kW, and impedances per unit and not in ohms."
        )
        yield _warning("beyond_limits", message, file)
    elif violations:
        worst = max(violations, key=lambda violation: abs(violation.value / violation.limit - 1))
        unit = "MVA" if worst.kind == "overload" else "pu"
        others = f", and {len(violations) - 1} more" if len(violations) > 1 else ""
        message = (
            f'feeder "{grid.name}" is already beyond its limits {when}: {worst.kind} at {worst.element}, '
            f"{worst.value:.4g} {unit} against {worst.limit:.4g}{others}. Bids must cure this, or power is shed."
        )
        yield _warning("beyond_limits", message, file)

"""The numbers behind one label's charts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexclear.report.drawings.feeders import feeder_drawings
from flexclear.report.drawings.transmission import transmission_drawing
from flexclear.report.scope import WITHIN, Scope, pack

# The order of a purchase's four layers, which charts.js shares: TSO up, TSO down, DSO up, DSO down.
_LAYER = "2 * (buyer = 'dso')::INT + (direction = 'turn_down')::INT AS layer"
_NETWORK = "list_position($networks::TEXT[], network) - 1 AS place"
_AHEAD = "date_diff('minute', window_start, start) AS ahead"


def chart_data(scope: Scope, budget: int) -> dict[str, Any]:
    feeders = [row["feeder"] for row in scope.rows(f"SELECT DISTINCT feeder FROM exchanges WHERE {WITHIN} ORDER BY 1")]
    networks = ["transmission", *feeders]
    violations = _violations(scope, networks)
    insecure = np.array([bool(run and not run["secure"]) for run in scope.slots])
    stress = violations[1:, 0].sum(axis=0) + 1e6 * insecure + 1e6 * violations[1:, 1].any(axis=0)
    bought, prices = _bought(scope, networks), _prices(scope, networks)
    apart = np.nan_to_num(prices[0, 2] - prices[0, 0]).round(2) * scope.has_transmission  # congestion parts prices
    first = max(reversed(scope.runs), key=lambda run: (stress[run["slot"]], apart[run["slot"]]))["slot"]
    opening = 1e12 * (np.arange(len(scope.slots)) == first)  # the page opens on it, so it is always drawn
    notes = {text: index for index, text in enumerate(dict.fromkeys(scope.series("notes")))}
    return {
        "when": scope.series("when"),
        "local": scope.series("local"),
        "secure": scope.series("secure"),
        "provisional": scope.series("provisional"),
        "notes": list(notes),
        "note_at": [notes[text] for text in scope.series("notes")],
        "transmission": scope.has_transmission,
        "cut_off": _cut_off(scope),
        "shed_mw": [run and round(run["shed_mw"], 4) for run in scope.slots],
        "seconds": [run and round(run["seconds"], 4) for run in scope.slots],
        "gap": [run and gap(run) for run in scope.slots],
        "violations": violations.sum(axis=0).tolist(),
        "currency": scope.runs[-1]["currency"],
        "networks": networks,
        "bought": [pack(values) for values in (bought.sum(axis=0), *bought)],
        "prices": [pack(values, 2) for values in prices],
        "feeder_prices": pack([np.fmin.reduce(prices[1:, 0]), np.fmax.reduce(prices[1:, 2])], 2)
        if feeders and scope.has_transmission
        else None,
        "plans": _plans(scope),
        "first_slot": first,
        "first_feeder": int(np.argmax((violations[1:, 0] + 1e6 * violations[1:, 1])[:, first])) if feeders else None,
        "drawings": feeder_drawings(scope, feeders, stress + opening, budget) if feeders else None,
        "transmission_drawing": transmission_drawing(scope, apart + 1e9 * insecure + opening, budget)
        if scope.has_transmission
        else None,
    }


def gap(run: dict[str, Any]) -> float | None:
    """How much cheaper than its result the window might have been."""
    if run["lower_bound"] is None or run["objective"] is None:
        return None
    return round(max(0.0, run["objective"] - run["lower_bound"]), 4)


def _violations(scope: Scope, networks: list[str]) -> NDArray:
    """Counts by network, stage (before, after) and slot."""
    found = scope.columns(
        f"""SELECT start, coalesce(list_position($networks::TEXT[], network) - 1, 0) AS place,
            (stage = 'after')::INT AS stage FROM violations WHERE {WITHIN}""",
        networks=networks,
    )
    counts = np.zeros((len(networks), 2, len(scope.slots)), dtype=int)
    np.add.at(counts, (found["place"], found["stage"], found["slot"]), 1)
    return counts


def _cut_off(scope: Scope) -> dict[int, float]:
    """By slot, the load that outages had cut off."""
    found = scope.columns(
        f"SELECT start, sum(mw) AS mw FROM shedding WHERE {WITHIN} AND cut_off AND kind = 'load' GROUP BY ALL"
    )
    return dict(zip(found["slot"].tolist(), found["mw"].round(4).tolist(), strict=True))


def _bought(scope: Scope, networks: list[str]) -> NDArray:
    found = scope.columns(
        f"SELECT start, {_NETWORK}, {_LAYER}, sum(mw) AS mw FROM activations WHERE {WITHIN} GROUP BY ALL",
        networks=networks,
    )
    mw = np.zeros((len(networks), 4, len(scope.slots)))
    mw[found["place"], found["layer"], found["slot"]] = found["mw"]
    return mw


def _prices(scope: Scope, networks: list[str]) -> NDArray:
    """With no transmission, its place holds those of all the feeders."""
    groups = "(start, network)" if scope.has_transmission else "(start, network), (start)"
    found = scope.columns(
        f"""SELECT start, coalesce(list_position($networks::TEXT[], network) - 1, 0) AS place,
            min(price) AS low, median(price) AS middle, max(price) AS high
        FROM prices WHERE {WITHIN} GROUP BY GROUPING SETS ({groups})""",
        networks=networks,
    )
    prices = np.full((len(networks), 3, len(scope.slots)), np.nan)
    for layer, name in enumerate(("low", "middle", "high")):
        prices[found["place"], layer, found["slot"]] = found[name]
    return prices


def _plans(scope: Scope) -> dict[str, Any]:
    """Each window's expected purchases and mean price, by the interval planned for and the minutes ahead."""
    priced = scope.columns(
        f"""SELECT start, {_AHEAD}, sum(price * probability) / sum(probability) AS price
        FROM prices_lookahead WHERE {WITHIN} AND (network = 'transmission') = $transmission GROUP BY ALL""",
        transmission=scope.has_transmission,
    )
    bought = scope.columns(
        f"""SELECT start, {_AHEAD}, {_LAYER}, sum(mw * probability) AS mw
        FROM activations_lookahead WHERE {WITHIN} GROUP BY ALL"""
    )
    ahead = np.union1d(priced["ahead"], bought["ahead"])
    plans = np.zeros((5, len(scope.slots), len(ahead)))
    plans[4] = np.nan  # no price: no window held that interval
    plans[4, priced["slot"], np.searchsorted(ahead, priced["ahead"])] = priced["price"]
    plans[bought["layer"], bought["slot"], np.searchsorted(ahead, bought["ahead"])] = bought["mw"]
    return {"minutes_ahead": ahead.tolist(), "values": pack(plans)}

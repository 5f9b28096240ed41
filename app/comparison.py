"""The ways to coordinate, side by side over one span. The figures come from the stored results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flexclear.data_lake.config.settings import Settings, load_settings
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.times import Time, parse_span, show_time
from flexclear.flows.hosting.observer import Observer, observed_by
from flexclear.flows.hosting.runtime import prefect_session, start_early
from flexclear.models import tolerances
from flexclear.models.clearing.designs import DESIGNS
from flexclear.tasks.results.settlement_rows import RAISED_BILL, TO_COMPENSATE
from flexclear.tasks.run.options import intervals_between
from flexclear.terminal.limit_words import bus_names, checked_linearly, limit_name
from flexclear.terminal.printing import count, print_table, say

if TYPE_CHECKING:
    import pandas as pd

_NOTES_SHOWN = 3
_CHOSEN = "list_contains($labels, label) AND start BETWEEN $first AND $last"
_TOTALS = f"""
    WITH chosen AS (
        SELECT *, interval_minutes / 60 AS hours,
            (shed_mw + spilled_mw) * value_of_lost_load * interval_minutes / 60 AS lost_load_cost
        FROM runs WHERE {_CHOSEN}
    )
    SELECT label, model, look_ahead, count(*) AS intervals,
        sum(tso_cost) AS tso_cost, sum(dso_cost) AS dso_cost, sum(lost_load_cost) AS lost_load_cost,
        sum(tso_cost + dso_cost + lost_load_cost) AS total_cost,
        sum(shed_mw * hours) AS shed_mwh, sum(spilled_mw * hours) AS spilled_mwh,
        count(*) FILTER (NOT secure) AS insecure_intervals,
        count(*) FILTER (status = 'time_limit') AS time_limit_intervals,
        count(*) FILTER (status = 'failed') AS failed_intervals, bool_or(compensate_dso) IS TRUE AS compensate_dso
    FROM chosen GROUP BY label, model, look_ahead ORDER BY list_position($labels, label)"""
# A change of under half a cent is the linearisation's, and not the TSO's doing.
_BILLS = f"""
    SELECT label, feeder, sum(dso_alone_cost) AS dso_alone_cost, sum(dso_cost) AS dso_cost,
        sum(dso_cost - dso_alone_cost) AS dso_bill_change,
        count(*) FILTER (dso_cost > dso_alone_cost + {tolerances.HALF_A_CENT} AND model != 'common')
            AS bill_raised_intervals,
        count(*) FILTER (dso_cost < dso_alone_cost - {tolerances.HALF_A_CENT}) AS bill_lowered_intervals,
        coalesce(sum(compensation), 0) AS compensation
    FROM exchanges JOIN (SELECT label, start, model FROM runs) USING (label, start)
    WHERE {_CHOSEN} GROUP BY label, feeder ORDER BY feeder, list_position($labels, label)"""
_DELIVERY = f"""
    WITH delivered AS (
        SELECT label, sum(ordered_mw * hours) AS ordered_mwh, sum(unpaid_mw * hours) AS undelivered_mwh,
            coalesce(sum(ordered_mw * hours) FILTER (delivered_mw IS NULL), 0) AS unmetered_mwh
        FROM deliveries JOIN (SELECT label, start, interval_minutes / 60 AS hours FROM runs) USING (label, start)
        WHERE {_CHOSEN} GROUP BY label
    ), paid AS (
        SELECT label, sum(amount) FILTER (item = 'undelivered') AS undelivered,
            sum(amount) FILTER (item = 'penalty') AS penalty,
            sum(CASE payee_role WHEN 'provider' THEN amount ELSE -amount END) AS paid_to_providers
        FROM settlement WHERE {_CHOSEN} AND 'provider' IN (payer_role, payee_role) GROUP BY label
    )
    FROM delivered LEFT JOIN paid USING (label)"""
_LEFT = f"""
    SELECT label, network, element, outage, kind, count(*) AS intervals, count(*) OVER (PARTITION BY label) AS limits
    FROM violations WHERE {_CHOSEN} AND stage = 'after' GROUP BY label, network, element, outage, kind
    QUALIFY row_number() OVER (
        PARTITION BY label ORDER BY intervals DESC, max(abs(value / nullif("limit", 0) - 1)) DESC, element, outage) = 1
    ORDER BY list_position($labels, label)"""
_ENERGY = f"""
    SELECT label, sum(turn_down_mwh) FILTER (start = $last) AS energy_left_mwh, sum(given) AS energy_given_mwh
    FROM (FROM energy_levels WHERE {_CHOSEN}) LEFT JOIN (
        SELECT label, start, provider, resource, sum(mw * interval_minutes / 60) AS given
        FROM activations JOIN runs USING (label, start) WHERE {_CHOSEN} AND direction = 'turn_down' GROUP BY ALL
    ) USING (label, start, provider, resource) GROUP BY label"""
# A label goes on from its own dispatch in the interval before, and from all that it has taken of an energy limit.
_CONTINUED = """
    SELECT label FROM runs WHERE list_contains($labels, label) AND start < $first AND start >= (
        SELECT least($before, min(counted_from)) FROM energy_levels
        WHERE list_contains($labels, label) AND start = $first)"""
_LONGEST = f"SELECT label, max(seconds) FROM runs WHERE {_CHOSEN} AND status = 'time_limit' GROUP BY label"
_NOTES = f"""
    SELECT note, min(start) AS start, arg_min(label, start) AS label
    FROM (SELECT label, start, unnest(string_split(concat_ws(chr(10), degraded_reason, notes), chr(10))) AS note
          FROM runs WHERE {_CHOSEN})
    WHERE note <> '' AND NOT starts_with(note, $raised) GROUP BY note ORDER BY start, note"""


@dataclass(frozen=True, eq=False)
class Comparison:
    settings: Settings
    first: datetime
    last: datetime
    totals: pd.DataFrame  # a row for each label
    bills: pd.DataFrame  # a row for each label and feeder
    warnings: tuple[str, ...]
    delivery: pd.DataFrame | None = None  # indexed by label, in a market with meters
    left: tuple[Row, ...] = ()  # for each label, the limit that it most often left passed
    energy: pd.DataFrame | None = None  # indexed by label, in a market with energy limits

    @property
    def gains(self) -> pd.Series:
        """By label, how much less it costs in all than the same model does with look-ahead 1."""
        totals = self.totals.set_index("label")
        myopic = totals["total_cost"].where(totals["look_ahead"] == 1)
        return myopic.groupby([totals["model"], totals["compensate_dso"]]).transform("max") - totals["total_cost"]

    def to_frame(self) -> pd.DataFrame:
        """One row for each label, with each DSO's figures in columns such as `dso_bill_change:town`."""
        import pandas as pd

        labels, figures = self.totals["label"], self.bills.set_index("label")
        summed = figures[["dso_alone_cost", "dso_bill_change"]].groupby("label").sum()
        totals = self.totals.set_index("label")
        parts = [totals.drop(columns="compensate_dso"), summed.reindex(labels, fill_value=0.0).astype(float)]
        for feeder, own in figures.groupby("feeder"):
            parts.append(own.drop(columns=["feeder", "compensation"]).reindex(labels).add_suffix(f":{feeder}"))
        if self.delivery is not None:
            parts.append(self.delivery)
        paid = figures["compensation"].groupby("label").sum().reindex(labels, fill_value=0.0).astype(float)
        parts += [totals["compensate_dso"], paid, self.gains.rename("look_ahead_gain")]
        if self.energy is not None:
            parts.append(self.energy)
        return pd.concat(parts, axis=1).reset_index().round(6)


def compare_models(
    folder: Path,
    start: Time,
    end: Time,
    observer: Observer,
    *,
    look_ahead: int | None = None,
    prefix: str | None = None,
    force: bool = False,
    workers: int = 1,
    dask: str | None = None,
    verbose: bool = False,
    compensation: bool = False,
) -> Comparison:
    settings = load_settings(folder)
    first, last = intervals_between(*parse_span(start, end, settings.timezone), settings)
    start_early()
    with observed_by(observer):
        observer.stage("Starting Prefect")
        from flexclear.flows.compare import arrangements, compare

        asked: dict[str, Any] = {
            "look_ahead": look_ahead,
            "prefix": prefix,
            "force": force,
            "workers": workers,
            "dask": dask,
            "compensation": compensation,
        }
        backfills = arrangements(folder, **asked)
        span = (first.isoformat(), (last + settings.interval).isoformat())
        with prefect_session(verbose):
            compare(str(backfills[0].folder), *span, **asked)
    comparison = tabulate(Lake(folder), settings, [options.label for options in backfills], first, last)
    for text in comparison.warnings:
        observer.warn(text)
    return comparison


def tabulate(lake: Lake, settings: Settings, labels: list[str], first: datetime, last: datetime) -> Comparison:
    chosen = {"labels": labels, "first": first, "last": last}
    totals = lake.query(_TOTALS, chosen)
    before = {"labels": labels, "first": first, "before": first - settings.interval}
    continued = set(lake.query(_CONTINUED, before)["label"])
    totals["continued"] = totals["label"].isin(continued)

    warnings = _unlike_starts(labels, continued)
    longest = dict(lake.query(_LONGEST, chosen).to_numpy())
    for row in totals.itertuples():
        if row.failed_intervals:
            warnings.append(
                f"{row.label}: the model failed in {count(row.failed_intervals, 'interval')}, so its row holds a "
                "fallback's results there. See degraded_reason in the view runs."
            )
        if row.time_limit_intervals:
            hurried = longest[row.label] >= 0.8 * settings.deadline_seconds  # or else more time would not help
            advice = "Raise deadline_seconds, and compare again." if hurried else "See notes in the view runs."
            warnings.append(
                f"{row.label}: no optimum was proven in {count(row.time_limit_intervals, 'interval')}, so its row may "
                f"be too dear. {advice}"
            )
    notes = lake.arrow(_NOTES, chosen | {"raised": RAISED_BILL}).to_pylist()
    warnings += [f"{n['label']}, {show_time(n['start'], settings.timezone)}: {n['note']}" for n in notes[:_NOTES_SHOWN]]
    if len(notes) > _NOTES_SHOWN:
        warnings.append(f"The runs have {count(len(notes) - _NOTES_SHOWN, 'more note')}: see the view runs.")
    delivery = None
    if settings.has_meters:
        delivery = lake.query(_DELIVERY, chosen).set_index("label").reindex(totals["label"]).astype(float).fillna(0.0)
    names = bus_names(lake)
    left = tuple(row | {"name": limit_name(row, names)} for row in lake.arrow(_LEFT, chosen).to_pylist())
    levels = lake.query(_ENERGY, chosen).set_index("label")
    energy = None if levels.empty else levels.reindex(totals["label"]).astype(float).fillna(0.0)
    return Comparison(
        settings, first, last, totals, lake.query(_BILLS, chosen), tuple(warnings), delivery, left, energy
    )


def _unlike_starts(labels: Sequence[str], continued: set[str]) -> list[str]:
    if not continued:
        return []
    which = ", ".join(label for label in labels if label in continued)
    fact = f"results of {which} reach" if len(continued) < len(labels) else "earlier results of every label reach"
    return [
        f"The rows may not start alike: the {fact} up to this span, and each goes on from its own dispatch "
        "and energy levels. For a common start, give a new --prefix."
    ]


def print_comparison(comparison: Comparison) -> None:
    settings, totals = comparison.settings, comparison.totals
    if totals["compensate_dso"].nunique() > 1:
        with_dsos = totals["model"].map(lambda model: not DESIGNS[model].single_buyer)
        totals = totals.assign(
            model=totals["model"].mask(totals["compensate_dso"] & with_dsos, lambda m: m + ", compensated")
        )
    zone, currency = settings.timezone, settings.currency
    span = f"{show_time(comparison.first, zone)} to {show_time(comparison.last + settings.interval, zone)}"
    say(f"{settings.name}, {span} ({count(int(totals['intervals'].max()), 'interval')}), in {currency}", "bold")
    say()
    least = totals["total_cost"].min()
    columns = ("model", "look-ahead", "TSO cost", "DSOs' cost", "lost load", "total", "above least")
    rows = [
        (
            *(row.model, row.look_ahead),
            *map(_money, (row.tso_cost, row.dso_cost, row.lost_load_cost, row.total_cost, row.total_cost - least)),
            *(f"{row.shed_mwh:,.3f}", f"{row.spilled_mwh:,.3f}", row.insecure_intervals),
        )
        for row in totals.itertuples()
    ]
    print_table((*columns, "shed, MWh", "spilled, MWh", "insecure intervals"), rows)
    say(f"Lost load is what was shed or spilled, at {settings.value_of_lost_load:,.2f} {currency} per MWh.")
    if settings.transmission and settings.transmission.physics == "linear":
        say(checked_linearly(1, 1))
    if comparison.left:
        _print_left(comparison.left)
    if comparison.energy is not None:
        _print_gains(totals.join(comparison.energy, on="label").join(comparison.gains.rename("gain"), on="label"))
    if not comparison.bills.empty:
        _print_bills(
            comparison.bills.merge(totals[["label", "model", "look_ahead", "compensate_dso"]], on="label", how="left")
        )
    if comparison.delivery is not None:
        _print_delivery(totals.join(comparison.delivery, on="label"))


def _print_left(left: Sequence[Row]) -> None:
    rows = [(r["label"], r["limits"], r["network"], r["name"], r["kind"], r["intervals"]) for r in left]
    say()
    print_table(("label", "limits", "network", "most often", "problem", "intervals"), rows, "Left beyond their limits")


def _print_gains(totals: pd.DataFrame) -> None:
    rows = [
        (row.model, row.look_ahead, _money(row.gain), f"{row.energy_given_mwh:,.3f}", f"{row.energy_left_mwh:,.3f}")
        for row in totals.itertuples()
    ]
    say()
    print_table(("model", "look-ahead", "gain", "given, MWh", "left, MWh"), rows, "What looking ahead gains")
    say("The gain is against look-ahead 1, from ramps as well as from energy limits.")
    say("Given and left are the turn_down of the resources with such a limit. What is left has no value in the totals.")


def _print_delivery(totals: pd.DataFrame) -> None:
    columns = ("model", "look-ahead", "ordered, MWh", "undelivered, MWh", "not metered, MWh")
    rows = [
        (
            *(row.model, row.look_ahead),
            *(f"{mwh:,.3f}" for mwh in (row.ordered_mwh, row.undelivered_mwh, row.unmetered_mwh)),
            *map(_money, (row.undelivered, row.penalty, row.paid_to_providers)),
        )
        for row in totals.itertuples()
    ]
    say()
    print_table((*columns, "taken back", "penalties", "paid to providers"), rows, "Delivery, by the meters")
    say("The costs further up are as cleared, whatever was delivered.")


def _print_bills(bills: pd.DataFrame) -> None:
    columns = ("feeder", "model", "look-ahead", "acting alone", "with the TSO", "change")
    compensated = bool(bills["compensate_dso"].any())
    rows = [
        (
            *(row.feeder, row.model, row.look_ahead, _money(row.dso_alone_cost), _money(row.dso_cost)),
            *(_money(row.dso_bill_change, "+"), row.bill_raised_intervals, row.bill_lowered_intervals),
            *[_money(row.compensation)] * compensated,
        )
        for row in bills.itertuples()
    ]
    say()
    print_table(
        (*columns, "intervals dearer", "intervals cheaper", *["compensation"] * compensated), rows, "Each DSO's bill"
    )
    say("Below 0, the DSO rides on what the TSO buys. Above 0, the TSO leaves it more to pay.")
    if compensated:
        say("Compensation goes from the TSO to the DSO. It changes no total, and the costs are shown without it.")
    elif bills["bill_raised_intervals"].any():
        say(f"{TO_COMPENSATE} --compensation shows both.")
    say("In the common market one buyer pays for everything, and that is shown as the TSO's cost.")


def _money(amount: float, sign: str = "") -> str:
    return f"{amount:{sign},.2f}" if round(amount, 2) else "0.00"

"""What became of a bid, interval by interval, from the stored results alone."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from flexclear.accounts.bid_reasons import figure, reasons, verdict
from flexclear.data_lake.config.settings import TRANSMISSION, nearest
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.microseconds import LONG_AGO, micros
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.times import floor_time, show_time
from flexclear.expectations.versions import versions
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.physics.transmission_limits import LimitName
from flexclear.published import Published
from flexclear.terminal.limit_words import bus_label, bus_names, unit_of

IN_DETAIL = 8  # the latest intervals, where no time is given
_UNSOLVED = {"plan": "an earlier window's plan", "merit_order": "the generators' merit order"}
_BID = "bid_id = $bid AND ($provider::TEXT IS NULL OR provider = $provider)"
_PAID = {
    "flexibility": "Paid {amount} by {party}",
    "undelivered": "Pays back {amount} to {party}, for what was refused or not delivered",
    "penalty": "Pays a penalty of {amount} to {party}",
}
_PAYMENTS = """SELECT * FROM settlement WHERE label = $label AND start = $start AND bid_id = $bid
    AND (item = 'flexibility' AND payee = $provider OR item IN ('undelivered', 'penalty') AND payer = $provider)
    ORDER BY item = 'penalty', item, payer, payee"""

Case = tuple[datetime | None, str | None]  # one provider's bid in one interval


@dataclass(frozen=True)
class Explanation:
    start: datetime | None  # None where the bid's time could not be read
    provider: str | None
    offer: str
    verdict: str
    sentences: tuple[str, ...]


@dataclass(frozen=True)
class Account:
    """A bid's latest intervals in detail, and how many of all its intervals had each verdict."""

    latest: tuple[Explanation, ...]
    verdicts: Counter[str]


def explain_bid(
    market: Published, bid_id: str, *, at: datetime | None = None, provider: str | None = None, label: str = "live"
) -> Account:
    market.require(label)
    record = _Record(market, label, bid_id, provider)
    cases = record.cases()
    if not cases:
        raise InputError(_no_such_bid(market, bid_id, provider))
    if at is not None:
        cases = record.cases_at(at)
    verdicts = Counter(record.verdict(*case) for case in cases)
    return Account(tuple(record.explain(*case) for case in cases[-IN_DETAIL:]), verdicts)


def _no_such_bid(market: Published, bid_id: str, provider: str | None) -> str:
    known = market.rows("SELECT DISTINCT bid_id, provider FROM bids_history WHERE bid_id IS NOT NULL")
    if owners := sorted(f'"{row["provider"]}"' for row in known if row["bid_id"] == bid_id):
        return f'"{provider}" has no bid "{bid_id}". That id is used by {", ".join(owners)}.'
    hint = nearest(bid_id, [row["bid_id"] for row in known]) or " The `bids` view lists them."
    return f'No bid "{bid_id}" has been taken in.{hint}'


class _Record:
    """All that the lake holds on one bid id."""

    def __init__(self, market: Published, label: str, bid_id: str, provider: str | None) -> None:
        self.market, self.label, self.bid_id = market, label, bid_id
        self._names = bus_names(market.lake)
        given = {"bid": bid_id, "provider": provider}

        def by_case(view: str) -> dict[Case, Row]:
            rows = market.rows(f"SELECT * FROM {view} WHERE label = $label AND {_BID}", label=label, **given)
            return {(row["start"], row["provider"]): row for row in rows}

        self.runs = {run["start"]: run for run in market.rows("SELECT * FROM runs WHERE label = $label", label=label)}
        unsolved = {start for start, run in self.runs.items() if run["fallback"] in _UNSOLVED}
        self.outcomes = {case: row for case, row in by_case("bid_outcomes").items() if case[0] not in unsolved}
        self.left_out = by_case("window_rejections")
        bought = "(SELECT label, start, provider, bid_id, sum(mw) AS mw FROM activations GROUP BY ALL)"
        self.bought = by_case(bought) if unsolved else {}
        # Only the rejected_bids view knows of rows that contradict each other.
        self.offers = market.rows(
            f"""SELECT * FROM bids_history WHERE {_BID}
            UNION BY NAME SELECT * FROM rejected_bids WHERE {_BID} AND arrived_at IS NOT NULL ORDER BY file, "row" """,
            **given,
        )

    def cases(self) -> list[Case]:
        cases: set[Case] = {*self.outcomes, *self.left_out}
        for offer in self.offers:
            cleared = [start for start in self._intervals(offer) if start in self.runs]
            if offer["replaced_at"] is None:
                cases.update((start, offer["provider"]) for start in cleared or [offer["start"]])
            else:
                cases.update((one, offer["provider"]) for one in cleared if _in_force(offer, self.runs[one]))
        cases = cases or {(offer["start"], offer["provider"]) for offer in self.offers}
        return sorted(cases, key=lambda case: (case[0].timestamp() if case[0] else 0, case[1] or ""))

    def cases_at(self, at: datetime) -> list[Case]:
        """For the interval that holds a time."""
        holding = (s for s, run in self.runs.items() if s <= at < s + timedelta(minutes=run["interval_minutes"]))
        start = max(holding, default=floor_time(at, self.market.settings.interval))
        providers = {provider for time, provider in (*self.outcomes, *self.left_out) if time == start}
        providers |= {offer["provider"] for offer in self.offers if self._covers(offer, start)}
        if not providers:
            times = [show_time(time, self.market.timezone) for time, _ in self.cases() if time]
            offered = f"at {times[0]}" if len(times) == 1 else f"between {times[0]} and {times[-1]}"
            when = show_time(start, self.market.timezone)
            raise InputError(f'Bid "{self.bid_id}" was not offered for {when}. It was offered {offered}.')
        return [(start, provider) for provider in sorted(providers, key=str)]

    def verdict(self, start: datetime | None, provider: str | None) -> str:
        outcome = self.outcomes.get((start, provider))
        return verdict(outcome) if outcome else self._never_weighed(start, provider, None)[1]

    def explain(self, start: datetime | None, provider: str | None) -> Explanation:
        where = {"label": self.label, "start": start, "provider": provider, "bid": self.bid_id}
        run = self.runs.get(start)
        if run and (outcome := self.outcomes.get((start, provider))):
            offer, word, said = _describe(outcome, "offered_mw"), verdict(outcome), self._reasons(outcome, run, where)
        else:
            row, word, sentence = self._never_weighed(start, provider, self._gate_closure(start))
            offer, said = (
                _describe(row, "quantity_mw"),
                [sentence, *(self._plan(where) if word == "not cleared" else ())],
            )
        if run and word.startswith("taken"):
            said += self._payments(run["currency"], where)
        if run and run["version"] > 1:
            said.append(f"The interval was cleared again, and this is version {run['version']}.")
        return Explanation(start, provider, offer, word, tuple(said))

    def _payments(self, currency: str, where: Row) -> Iterator[str]:
        for line in self.market.rows(_PAYMENTS, **where):
            how, party = _PAID[line["item"]], line["payer" if line["item"] == "flexibility" else "payee"]
            terms = f"{figure(line['energy_mwh'])} MWh at {figure(line['price'])} per MWh"
            yield how.format(amount=f"{line['amount']:,} {currency}", party=party) + f": {terms}."

    def _reasons(self, outcome: Row, run: Row, where: Row) -> list[str]:
        others = self.market.rows(
            f"""SELECT * FROM bid_outcomes
            WHERE label = $label AND start = $start AND network = $network AND NOT ({_BID})""",
            network=outcome["network"],
            **where,
        )
        design, share = DESIGNS.get(run["fallback"]) or DESIGNS[run["model"]], None
        if design.guesses_dso:
            [expected] = self.market.rows(
                """SELECT max(share) AS share FROM anticipation
                WHERE label = $label AND start = $start AND feeder = $network AND direction = $direction""",
                **{key: outcome[key] for key in ("label", "start", "network", "direction")},
            )
            share = expected["share"]
        outcome = outcome | self._limits_with_margins(outcome, run)
        units = "FROM dispatch WHERE label = $label AND start = $start LIMIT 1"
        alone = not self.market.rows(units, label=self.label, start=run["start"])  # there was no transmission
        facts = {"design": design, "status": run["status"], "alone": alone, "anticipated_share": share}
        return reasons(outcome | facts | self._energy(outcome, run), others)

    def _energy(self, outcome: Row, run: Row) -> Row:
        """Its resource's level, and the ends of the intervals in which the plan leaves it no room."""
        levels = self.market.rows(
            """FROM energy_levels
            WHERE label = $label AND start = $start AND provider = $provider AND resource = $resource""",
            **{key: outcome[key] for key in ("label", "start", "provider", "resource")},
        )
        step, zone = timedelta(minutes=run["interval_minutes"]), self.market.timezone
        ends = {"room_ends_at": outcome["room_ends"], "makes_room_at": outcome["makes_room_for"]}
        shown = {name: show_time(run["start"] + ((offset or 0) + 1) * step, zone) for name, offset in ends.items()}
        return shown | {"level": next(iter(levels), None)}

    def _limits_with_margins(self, outcome: Row, run: Row) -> Row:
        """A limit that kept a margin is met that much sooner, so its name alone would mislead."""
        sql = "SELECT * FROM margins WHERE label = $label AND start = $start AND kept > 0"
        named = {}
        for row in self.market.rows(sql, label=self.label, start=run["start"]) if run["confidence"] else ():
            name = str(LimitName(row["element"], row["kind"], row["outage"]))
            size = f"{figure(row['kept'])} {unit_of(row['kind'], row['network'], run['physics'])}"
            how = "less" if row["kind"] == "overload" else "tightened by"
            named[row["network"], name] = f"{name} ({how} a margin of {size} for forecast error)"
        networks: dict[str, Any] = dict.fromkeys(
            ("relieves", "held_by", "deliverable_limit", "trim_reason"), outcome["network"]
        )
        networks |= dict.fromkeys(("tso_relieves", "tso_held_by"), TRANSMISSION)
        texts = {field: named.get((network, outcome[field]), outcome[field]) for field, network in networks.items()}
        return {field: text and self._names.named(networks[field], text) for field, text in texts.items()}

    def _never_weighed(
        self, start: datetime | None, provider: str | None, gate_closure: timedelta | None
    ) -> tuple[Row, str, str]:
        """For a bid that never reached the models: its row, the verdict and why."""
        if row := self.left_out.get((start, provider)):
            return row, "rejected", _rejection(row)
        run = self.runs.get(start)
        rows = [offer for offer in self.offers if offer["provider"] == provider and self._covers(offer, start)]
        then = [row for row in rows if _in_force(row, run)]
        if not then:
            last = max(rows, key=lambda row: row["arrived_at"])
            if run and last["arrived_at"] > run["cleared_at"]:
                arrived, cleared = (show_time(t, self.market.timezone) for t in (last["arrived_at"], run["cleared_at"]))
                return last, "too late", f"It was taken in at {arrived}, after the interval was cleared at {cleared}."
            return last, "withdrawn", f"{last['file']} was removed, or saved again without it."

        gate = start - (self.market.settings.gate_closure if gate_closure is None else gate_closure) if start else None
        known = [row for row in then if not (row["issued_at"] and gate and row["issued_at"] > gate)]
        newest = _newest(known or then)
        if newest["reason"]:
            return newest, "rejected", _rejection(newest)
        if not known and gate:
            issued, closed = (show_time(time, self.market.timezone) for time in (newest["issued_at"], gate))
            return newest, "too late", f"It was issued at {issued}, after the gate closed at {closed}."
        if newest["quantity_mw"] == 0:
            how = f"says that it is {newest['withdrawn_as']}" if newest["withdrawn_as"] else "gives it a quantity of 0"
            return newest, "withdrawn", f"{newest['file']}, row {newest['row']}, {how}."
        if run is None:
            return newest, "not cleared", f'It is valid, but this interval has no result labelled "{self.label}".'
        if basis := _UNSOLVED.get(run["fallback"]):
            mw = self.bought.get((start, provider), {}).get("mw", 0.0)
            word = verdict({"tso_mw": mw, "dso_mw": 0.0, "offered_mw": newest["quantity_mw"]})
            return newest, word, f"The solver failed, and the interval followed {basis}. The results cannot tell more."
        return newest, "not taken", "It was not among the bids cleared, and the stored results cannot tell why."

    def _gate_closure(self, start: datetime | None) -> timedelta | None:
        """As it was set when the interval was cleared."""
        sql = "SELECT settings FROM provenance WHERE label = $label AND start = $start"
        found = self.market.rows(sql, label=self.label, start=start) if start in self.runs else []
        return timedelta(minutes=json.loads(found[0]["settings"])["gate_closure_minutes"]) if found else None

    def _plan(self, where: Row) -> list[str]:
        found = self.market.rows(
            f"""SELECT sum(mw * probability) AS mw FROM activations_lookahead
            WHERE label = $label AND start = $start AND {_BID} AND window_start = (
                SELECT max(window_start) FROM prices_lookahead WHERE label = $label AND start = $start)""",
            **where,
        )
        mw = found[0]["mw"]
        return [f"The latest plan buys {figure(mw)} MW of it, which is indicative only."] if mw else []

    def _intervals(self, offer: Row) -> list[datetime]:
        start, step = offer["start"], self.market.settings.interval
        if start is None:
            return []
        length = (offer["end"] or start + step) - start
        if length > step * len(self.runs):
            return [time for time in self.runs if self._covers(offer, time)]
        return [start + index * step for index in range(-(-length // step))]

    def _covers(self, offer: Row, start: datetime | None) -> bool:
        if offer["start"] is None or start is None:
            return offer["start"] is None  # a time that cannot be read may have meant any
        step = self.market.settings.interval
        end = offer["end"] if offer["end"] and offer["end"] > offer["start"] else offer["start"] + step
        return bool(offer["start"] < start + step and start < end)


class _Version(NamedTuple):
    issued_at: int
    document_created_at: datetime | None
    reason: str | None
    row: Row


def _newest(rows: list[Row]) -> Row:
    """Within one version a withdrawal holds, and after that a rejection tells the most."""
    dated = [
        _Version(micros(r["issued_at"]) if r["issued_at"] else LONG_AGO, r["document_created_at"], r["reason"], r)
        for r in rows
    ]
    return max((one.row for one in versions(dated)[0]), key=lambda row: (row["quantity_mw"] == 0, bool(row["reason"])))


def _in_force(offer: Row, run: Row | None) -> bool:
    """When the interval was cleared; or now, if it has not been."""
    if run is None:
        return offer["replaced_at"] is None
    cleared = run["cleared_at"]
    return bool(offer["arrived_at"] <= cleared and (offer["replaced_at"] is None or cleared < offer["replaced_at"]))


def _rejection(row: Row) -> str:
    place = ", ".join(filter(None, (row["file"], row["row"] and f"row {row['row']}")))
    return f"{place}: {row['reason']}" if place else str(row["reason"])


def _describe(bid: Row, quantity: str) -> str:
    """Leaves out what a rejected bid does not say."""
    parts = (
        (bid["direction"], "{}"),
        (bid[quantity] is not None and figure(bid[quantity]), "{} MW"),
        (bid["price"] is not None and figure(bid["price"]), "for {} per MWh"),
        (bid["bus"] is not None and bus_label(bid), "at bus {}"),
        (bid["network"], "in {}"),
    )
    return " ".join(form.format(value) for value, form in parts if value)

"""What one writer keeps from window to window, and how it decides that a window needs clearing."""

import json
import logging
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from functools import cached_property
from typing import Any

from flexclear.data_lake.config.settings import TRANSMISSION
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.result_store import Record
from flexclear.data_lake.times import show_time
from flexclear.models.network.grid import digest
from flexclear.models.solver.block_cache import BlockCache
from flexclear.tasks.forecasting.predicted_window import WindowPredictor, prediction_rows
from flexclear.tasks.forecasting.verify import Verifier
from flexclear.tasks.release import release_digest, release_version
from flexclear.tasks.results.names import ResultNames
from flexclear.tasks.results.rows import RunKey, result_rows
from flexclear.tasks.results.settlement_rows import raised_bills, settlement_notes, settlement_rows
from flexclear.tasks.run.finality import Cause, cause_to_clear_again
from flexclear.tasks.run.options import LIVE, RunOptions
from flexclear.tasks.run.solve_with_fallback import SolvedWindow, solve_window
from flexclear.tasks.window.assemble import AssembledWindow, WindowSource
from flexclear.tasks.window.energy_count import overdrawn
from flexclear.tasks.window.label_history import END_OF_TIME, LabelHistory

_NOT_SETTLED = "The interval is not settled"
# These act on a result only through its window, or not at all. Any other setting is part of the fingerprint.
_SEEN_IN_THE_WINDOW = {
    *("name", "eic", "area_eic", "timezone", "gate_closure_minutes", "max_hold_minutes", "deadline_seconds"),
    *(
        "scenarios",
        "scenario_seed",
        "correct_forecasts",
        "transmission",
        "feeder",
        "provider",
        "sources",
        "expectation",
    ),
}


class IntervalClearer:
    """Clears windows from one snapshot of the inputs.

    `degraded` says what is wrong with those inputs. With `hold_forecasts`, a series that has run out keeps its last
    value, where otherwise the window would be refused. When `unattended`, a fault in learning from the past or in
    settling degrades the interval, where otherwise it would be raised.

    `read_at` is when the sources were read, by default now: a live interval whose gate was still open then is
    provisional. A `backfill` sends no orders, and so does not act on refusals.
    """

    def __init__(
        self,
        options: RunOptions,
        snapshot: int,
        *,
        degraded: Iterable[str] = (),
        hold_forecasts: bool = False,
        unattended: bool = False,
        as_of: datetime | None = None,
        read_at: datetime | None = None,
        backfill: bool = False,
    ) -> None:
        self.options, self.snapshot = options, snapshot
        self.degraded, self.hold_forecasts, self.unattended = tuple(degraded), hold_forecasts, unattended
        self.read_at, self.backfill = read_at or datetime.now(UTC), backfill
        self.history = LabelHistory(Lake(options.folder), options.label, as_of)
        self.block_cache = BlockCache()

    @cached_property
    def _source(self) -> WindowSource:
        return WindowSource(self.options.folder, self.options.settings, self.snapshot)

    @cached_property
    def _predictor(self) -> WindowPredictor:
        return WindowPredictor(self._source, self.history)

    @cached_property
    def _names(self) -> ResultNames:
        return ResultNames({network: self._source.inputs.grid(network) for network in self.options.settings.networks})

    @cached_property
    def _settings_json(self) -> str:
        return self._source.settings.model_dump_json()  # in which buses have their numbers

    def assemble(self, start: datetime) -> AssembledWindow:
        return self._predictor.window(start, hold_forecasts=self.hold_forecasts, unattended=self.unattended)

    def solve(
        self, start: datetime, assembled: AssembledWindow, mapper: Callable[..., list[Any]] | None = None
    ) -> SolvedWindow:
        settings, method = self.options.settings, self.options.method
        if self._is_amending(start):  # it is of use only before the interval begins, and may need a fallback
            seconds = max(1.0, (start - datetime.now(UTC)).total_seconds() / 3)
            settings = settings.model_copy(update={"deadline_seconds": min(seconds, settings.deadline_seconds)})
        return solve_window(assembled.window, start, settings, method, self.history, mapper, self.block_cache)

    def require_forecasts(self, start: datetime) -> None:
        self._source.horizon(start, 1)

    def verify(self, first: datetime, last: datetime) -> list[str]:
        """Checks the published intervals of a span against the actuals, and gives what to warn of."""
        return Verifier(self._source, self.history).verify(first, last).warnings(self.options.settings.timezone)

    def overdrawn_after(self, last: datetime) -> str | None:
        """What to warn of, if results after `last` started from energy levels that have since changed."""
        settings = self.options.settings
        later = self.history.table("energy_levels", last + settings.interval, END_OF_TIME)["start"].unique()
        for run in filter(None, map(self.history.run, later.to_pylist())):
            if not run["provisional"] and (found := overdrawn(self.history, run)):
                (provider, name), force = found[0], " --force" if self.options.label == LIVE else ""
                return (
                    f"The result at {show_time(run['start'], settings.timezone)} was cleared from other energy "
                    f'levels, and now takes more of resource "{name}" of "{provider}" than is left. Clear it and '
                    f"those after it again, with `flexclear backfill{force} --label {self.options.label}`."
                )
        return None

    def is_final(self, start: datetime) -> bool:
        if self.options.label != LIVE or self.history.run(start) is None:
            return False
        return self._is_bound_by_orders(start) if self.options.force else self._cause(start) is None

    def _is_bound_by_orders(self, start: datetime) -> bool:
        """Whether providers were told to follow the stored result, and could not be told of another."""
        run = self.history.run(start)
        if run is None or _NOT_SETTLED in (run["degraded_reason"] or ""):
            return False
        sent = self.history.rows("provenance", start)[0]["sends_orders"]
        return bool(sent) and (self.backfill or start <= datetime.now(UTC))

    def _is_provisional(self, start: datetime) -> bool:
        return self.options.label == LIVE and self.read_at < start - self.options.settings.gate_closure

    def _cause(self, start: datetime) -> Cause | None:
        cause = cause_to_clear_again(self.history, start, self.read_at)
        return None if self.backfill and cause != "provisional" else cause

    def _is_amending(self, start: datetime) -> bool:
        """Whether a result that stands by itself is being replaced unasked."""
        return not self.options.force and self._cause(start) not in (None, "provisional")

    def is_unchanged(self, start: datetime, assembled: AssembledWindow) -> bool:
        """Whether clearing again could only give what is stored."""
        run = self.history.run(start)
        if self.options.force or run is None or run["status"] != "optimal":
            return False
        if self.options.label == LIVE and not self._is_provisional(start):  # it must be marked as final
            return False
        return self.history.rows("provenance", start)[0]["fingerprint"] == self.fingerprint(assembled)

    def fingerprint(self, assembled: AssembledWindow) -> str:
        """Of what is cleared, and after a hyphen of the code that clears it."""
        rules = self.options.settings.model_dump(exclude=_SEEN_IN_THE_WINDOW)
        return f"{digest(assembled.fingerprint, self.options.method, rules)}-{release_digest()}"

    def settle(self, start: datetime, assembled: AssembledWindow, solved: SolvedWindow) -> bool:
        """Queues the results. False if they come too late to replace those that providers are already acting on."""
        record = self.record(start, assembled, solved)
        if record["runs"]["late"][0].as_py() and (self._is_amending(start) or self._is_bound_by_orders(start)):
            return False
        self.history.add(start, record)
        return True

    def _with_names(self, note: str) -> str:
        names = self._names.buses
        return names.named(TRANSMISSION, note) if note.startswith("The loss of branch") else names.in_message(note)

    def record(self, start: datetime, assembled: AssembledWindow, solved: SolvedWindow) -> Record:
        options, settings, clearing = self.options, self.options.settings, solved.clearing
        reasons = [*self.degraded, *assembled.degraded, *filter(None, [solved.reason])]
        try:
            payments = settlement_rows(assembled.window, clearing, settings)
        except Exception as error:
            if not self.unattended:
                raise
            payments = []  # the dispatch must go out even so
            reasons.append(f"{_NOT_SETTLED}, because: {error!r}. Clear it again with --force.")
            logging.getLogger("flexclear").warning("%s", reasons[-1], exc_info=True)
        notes = [*assembled.notes, *clearing.notes, *settlement_notes(assembled.window, payments, settings)]
        notes += raised_bills(clearing, settings)
        notes, reasons = (list(map(self._with_names, texts)) for texts in (notes, reasons))
        now = datetime.now(UTC)
        live, provisional = options.label == LIVE, self._is_provisional(start)
        late = live and now > start
        copied = ("model", "look_ahead", "interval_minutes", "value_of_lost_load", "pricing", "currency", "confidence")
        run = {name: getattr(settings, name) for name in copied} | {
            "method": options.method,
            "degraded": bool(reasons),
            "degraded_reason": "\n".join(dict.fromkeys(reasons)) or None,
            "fallback": solved.fallback,
            "late": late,
            "provisional": provisional,
            "notes": "\n".join(dict.fromkeys(notes)) or None,
            "cleared_at": now,
            "compensate_dso": settings.compensate_dso,
        }
        provenance = {
            "flexclear_version": release_version(),
            "settings": self._settings_json,
            "inputs": json.dumps(self.snapshot),
            "hold_forecasts": self.hold_forecasts,
            "fingerprint": self.fingerprint(assembled),
            "refused": json.dumps(sorted(refused)) if (refused := self.history.refused(start)) else None,
            "again_because": None if provisional else self._cause(start),
            "sends_orders": live and bool(settings.providers) and not (provisional or late or self.backfill),
            "forced_until": self.history.forced_until,
        }
        stored = self.history.run(start)
        key = RunKey(options.label, start, stored["version"] + 1 if stored else 1)
        rows = {"runs": [run], "provenance": [provenance], "settlement": payments}
        return self._names.filled(
            result_rows(key, assembled, clearing, {**rows, **prediction_rows(assembled, clearing)})
        )

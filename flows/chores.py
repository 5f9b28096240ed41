"""What `serve` does between gate closures, and while a clearing runs in its own process.

Each chore has a thread to itself, so that neither its faults nor its slowness reach another, or the schedule.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from threading import Event, Thread

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.flows.hosting.observer import Observer
from flexclear.flows.orders import NOT_RECORDED, NOT_SENT
from flexclear.tasks.delivery.accounts import NOT_SETTLED, update_accounts
from flexclear.tasks.intake.watch import InboxWatch
from flexclear.tasks.orders.desk import REACH, OrderDesk
from flexclear.tasks.orders.responses import inputs_stamp
from flexclear.tasks.run.finality import awaiting_delivery, cause_to_clear_again
from flexclear.tasks.run.options import LIVE, RunOptions
from flexclear.tasks.window.label_history import LabelHistory

RETRY_SECONDS = 10.0  # between rounds of tries for an order that has not gone out
ASK_AGAIN_SECONDS = 60.0  # after a run that was asked for has changed nothing
STOPPING_SECONDS = 5.0


@dataclass(frozen=True)
class Chore:
    what_failed: str  # how the warning of a fault begins
    pause_seconds: float
    work: Callable[[], object]


@contextmanager
def doing(chores: Iterable[Chore], observer: Observer) -> Iterator[None]:
    """Repeats each chore until the block ends."""
    stopping = Event()

    def repeat(chore: Chore) -> None:
        while not stopping.is_set():
            with observer.surviving(chore.what_failed):
                chore.work()
            stopping.wait(chore.pause_seconds)

    # The context holds the address of Prefect's server.
    threads = [Thread(target=copy_context().run, args=[repeat, chore], daemon=True) for chore in chores]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        stopping.set()
        give_up_at = time.monotonic() + STOPPING_SECONDS  # every write is atomic, so one may be cut short
        for thread in threads:
            thread.join(max(0.0, give_up_at - time.monotonic()))


def market_chores(options: RunOptions, observer: Observer) -> list[Chore]:
    return [
        Chore("The providers' files could not be answered", 0.5, InboxWatch(options.folder, observer.warn_once).poll),
        Chore(NOT_SETTLED, 5, lambda: _keep_accounts(options.folder, observer)),
    ]


def _keep_accounts(folder: Path, observer: Observer) -> None:
    try:
        settings = load_settings(folder)
    except FlexclearError:  # the next run says what is wrong
        return
    if settings.has_meters:
        for warning in update_accounts(folder, settings, LIVE):
            observer.warn_once(warning)


class OrderKeeper:
    """Records responses, sends what no run has sent, and calls `ask_for_run` when an interval must be cleared again."""

    def __init__(self, options: RunOptions, observer: Observer, ask_for_run: Callable[[], None]) -> None:
        self._folder, self._lake = options.folder, Lake(options.folder)
        self._observer, self._ask_for_run = observer, ask_for_run
        self._desk = OrderDesk(options.folder, options.settings, observer.warn_once)
        self._seen: object = None
        self._inputs_seen: object = None
        self._retry_at = 0.0
        self._ask_at: dict[object, float] = {}

    def work(self) -> None:
        desk, surviving = self._desk, self._observer.surviving
        with suppress(FlexclearError):  # the next run says what is wrong, and goes by the last good settings too
            desk.settings = load_settings(self._folder)
        if not desk.settings.providers:
            return
        with surviving(NOT_RECORDED):
            if (inputs := inputs_stamp(self._lake)) != self._inputs_seen:
                desk.take_responses()
                self._inputs_seen = inputs
        since = datetime.now(UTC) - REACH
        state = list_parts(self._lake.path, LIVE), desk.book.orders.stamp(since), desk.book.events.stamp(since)
        retrying = time.monotonic() >= self._retry_at
        if state == self._seen and not retrying:
            return
        self._seen = state
        if retrying:
            self._retry_at = time.monotonic() + RETRY_SECONDS
        with surviving("A refusal could not be acted on"):
            self._act_on_refusals()
        with surviving(NOT_SENT):
            desk.issue()
        desk.post(untried_only=not retrying)

    def _act_on_refusals(self) -> None:
        history, now, clock = LabelHistory(self._lake, LIVE), datetime.now(UTC), time.monotonic()
        ask_at: dict[object, float] = {}
        for start in awaiting_delivery(history, self._desk.settings, now):
            if cause := cause_to_clear_again(history, start, now):
                # For any other cause a run is on its way, unless it has crashed.
                wait = 0.0 if cause in ("refusal", "energy") else ASK_AGAIN_SECONDS
                key = start, cause, history.refused(start)
                ask_at[key] = self._ask_at.get(key, clock + wait)
        if any(at <= clock for at in ask_at.values()):
            self._ask_for_run()
            ask_at = dict.fromkeys(ask_at, clock + ASK_AGAIN_SECONDS)
        self._ask_at = ask_at

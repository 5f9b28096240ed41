"""An ingestion's pass over all the providers."""

import time
from collections.abc import Callable, Iterable, Sequence

from flexclear.data_lake.config.settings import FILE, Settings
from flexclear.data_lake.errors import Problem
from flexclear.data_lake.schemas.input_tables import BIDS
from flexclear.data_lake.store.input_store import Entry
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.expectations.engine import Validator
from flexclear.tasks.intake.inbox.inbox import Inbox, Round

HURRIED_BATCHES = 4  # of each provider
PATIENT_BATCHES = 2_000


def receive_all(inboxes: Sequence[Inbox], inputs: Snapshot, validator: Validator, *, hurried: bool) -> None:
    """Takes and answers what had arrived when it began. A file that was only just written is waited for."""
    began_ns = time.time_ns()
    batches = dict.fromkeys(inboxes, HURRIED_BATCHES if hurried else PATIENT_BATCHES)
    left, due = dict.fromkeys(inboxes, Round()), dict.fromkeys(inboxes, 0.0)
    while due:  # in turns, so that one's backlog does not keep another's receipt
        inbox = min(due, key=due.__getitem__)
        time.sleep(max(0.0, due.pop(inbox) - time.monotonic()))
        left[inbox] = done = inbox.receive(inputs, validator)
        inbox.answer()
        waits = [
            one.wait_seconds
            for stamp, one in done.unfinished.values()
            if one.wait_seconds is not None and stamp.changed_ns <= began_ns
        ]
        batches[inbox] -= done.more
        if batches[inbox] and (done.more or waits):
            due[inbox] = time.monotonic() + (0.0 if done.more else max(waits))
    for inbox in inboxes:
        if hurried:
            inbox.close_behind(began_ns // 1000)
        inbox.warn_of_waiting(left[inbox])
        inbox.warn_of_refusals()


def still_held(received: Iterable[Entry], settings: Settings, warn: Callable[[Problem], None]) -> list[Entry]:
    """A provider that has left can be sent no order, so its bids go. Its readings still settle its past."""
    names, held, gone = {provider.name for provider in settings.providers}, [], set()
    for entry in received:
        if entry.provider in names or entry.input != BIDS.name:
            held.append(entry)
        else:
            gone.add(entry.provider)
    for name in sorted(gone):
        message = f'provider "{name}" is gone, so the bids that came through its folder no longer hold.'
        warn(Problem(message, FILE, code="provider_removed", severity="warning"))
    return held

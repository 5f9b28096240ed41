"""Answers the providers' files as they arrive, between clearings and during them."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from threading import Event, Thread

from flexclear.data_lake.config.settings import ProviderSettings, Settings, load_settings
from flexclear.data_lake.errors import FlexclearError, Problem
from flexclear.data_lake.memory import explained
from flexclear.data_lake.store.input_store import GRIDS, InputStore, open_if_free
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.expectations.engine import Validator, new_context
from flexclear.tasks.intake.inbox.inbox import Inbox

RETRY_SECONDS = 10.0  # after a fault, or a receipt that could not be written


@dataclass
class _Watched:
    worker: Thread | None = None
    settled: object = None  # how its folder and its register looked when there was last nothing to do
    retry_at: float = float("inf")


class InboxWatch:
    """Each provider has a thread to itself, and none needs the lock that a clearing holds on the inputs."""

    def __init__(self, folder: Path, warn: Callable[[str], None]) -> None:
        self._folder, self._warn = Path(folder), warn
        self._settings = load_settings(folder)
        self._watched: dict[str, _Watched] = {}
        self._to_store = Event()
        self._loaded = False

    def poll(self, patience: float | None = 1.0) -> None:
        """Answers a batch of each provider's new files, and stores them. Work that outlasts `patience` goes on."""
        with suppress(FlexclearError):  # the next run says what is wrong, and goes by the last good settings too
            self._settings = load_settings(self._folder)
        settings, workers = self._settings, []
        if settings.providers and not self._loaded:  # it takes seconds, which the first file should not wait
            import_module("flexclear.data_lake.readers.any_format")
            with new_context():
                self._loaded = True
        for provider in settings.providers:
            watched = self._watched.setdefault(provider.name, _Watched())
            if not (watched.worker and watched.worker.is_alive()):
                watched.worker = Thread(target=self._serve, args=[settings, provider, watched], daemon=True)
                watched.worker.start()
                workers.append(watched.worker)
        until = time.monotonic() + (patience or 0.0)
        for worker in workers:
            worker.join(None if patience is None else max(0.0, until - time.monotonic()))
        if self._to_store.is_set():
            self._store(settings)

    def _serve(self, settings: Settings, provider: ProviderSettings, watched: _Watched) -> None:
        inbox = self._inbox(settings, provider)
        try:
            state = settings, inbox.listing(), inbox.archive.stamp()
            if state == watched.settled and time.monotonic() < watched.retry_at:
                return
            watched.settled, watched.retry_at = state, time.monotonic() + RETRY_SECONDS
            store = InputStore(self._folder / "lake")
            inputs = Snapshot(store, (entry for entry in store.entries() if not entry.provider))
            if not inputs.entries[GRIDS]:
                raise FlexclearError("no run has read the grids yet.")
            left = inbox.receive(inputs, Validator())
            self._to_store.set()
            if inbox.answer():
                watched.retry_at = float("inf")
            inbox.warn_of_refusals()
            if left.more or left.unfinished:
                watched.settled = None
        except Exception as caught:
            error = explained(caught)
            if not isinstance(error, FlexclearError | OSError):
                logging.getLogger("flexclear").warning("Provider %s:", provider.name, exc_info=True)
            self._warn(f'The files of provider "{provider.name}" could not be answered: {error}')

    def _store(self, settings: Settings) -> None:
        """A clearing that holds the inputs is not waited for."""
        with open_if_free(self._folder / "lake") as store:
            if store is None:
                return
            self._to_store.clear()
            try:
                held = store.entries()
                inboxes = (self._inbox(settings, provider) for provider in settings.providers)
                store.commit([*held, *(entry for inbox in inboxes for entry in inbox.store_new(store, held))])
            except BaseException:
                self._to_store.set()
                raise

    def _inbox(self, settings: Settings, provider: ProviderSettings) -> Inbox:
        def warn(problem: Problem) -> None:
            self._warn(str(problem))

        return Inbox(self._folder, settings, provider, warn)

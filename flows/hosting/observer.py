"""How a flow tells its caller what is going on. A flow's parameters must be plain data, so this goes beside them."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from flexclear.data_lake.errors import FlexclearError, Problem
from flexclear.data_lake.memory import needing_memory

SHOWN = 5  # problems of each kind


class Observer:
    """Sends warnings to a logger, and ignores progress."""

    def __init__(self, logger: logging.Logger | logging.LoggerAdapter | None = None) -> None:
        self._logger = logger or logging.getLogger("flexclear")
        self._counts: Counter[str] = Counter()
        self._shown: set[str] = set()

    def warn(self, text: str) -> None:
        self._logger.warning("%s", text)

    def stage(self, text: str, total: int | None = None) -> None:
        """A new stage of the work begins, of `total` steps if that is known."""

    def advance(self, worked: bool = True) -> None:
        """One step of the stage is done, or skipped."""

    def warn_once(self, text: str) -> None:
        if text not in self._shown:
            self._shown.add(text)
            self.warn(text)

    def problems(self, problems: Iterable[Problem]) -> None:
        """Warns of the first few of each kind."""
        for problem in problems:
            if str(problem) not in self._shown:
                self._counts[problem.code] += 1
                if self._counts[problem.code] <= SHOWN:
                    self.warn_once(str(problem))

    @contextmanager
    def surviving(self, what_failed: str) -> Iterator[None]:
        """For work that must not stop the rest. Its fault is a warning, with a traceback if it is unforeseen."""
        try:
            with needing_memory():
                yield
        except Exception as error:
            explained = isinstance(error, FlexclearError | OSError)
            text = f"{what_failed}: {error if explained else repr(error)}"
            if text not in self._shown:
                self._shown.add(text)
                if not explained:
                    logging.getLogger("flexclear").warning("%s.", what_failed, exc_info=True)
                self._warn_of_fault(text)

    def _warn_of_fault(self, text: str) -> None:
        self.warn(text)

    def finish(self) -> None:
        if hidden := sum(max(0, count - SHOWN) for count in self._counts.values()):
            self.warn(f"There are {hidden:,} more like those. See `flexclear check`, and the view rejected_bids.")
        self._counts.clear()


class _RunLog(Observer):
    """For a deployed flow. Of its log, `serve` shows only what is critical."""

    def _warn_of_fault(self, text: str) -> None:
        self._logger.critical("%s", text)


_current: ContextVar[Observer | None] = ContextVar("observer", default=None)


@contextmanager
def observed_by(observer: Observer) -> Iterator[None]:
    token = _current.set(observer)
    try:
        yield
    finally:
        observer.finish()
        _current.reset(token)


def current_observer() -> Observer:
    """The caller's; in a deployed flow, one that writes to the flow run's log."""
    from prefect import get_run_logger

    return _current.get() or _RunLog(get_run_logger())

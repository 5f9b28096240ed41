"""Shows a flow's progress and warnings on standard error."""

import time
from datetime import timedelta

from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

from flexclear.flows.hosting.observer import Observer
from flexclear.terminal import printing

LINE_SECONDS = 10.0  # between lines of progress, in a log that cannot show a bar


class TerminalObserver(Observer):
    _advanced: float  # when the last step ended
    _printed: float

    def __init__(self) -> None:
        super().__init__()
        self._progress = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[detail]}", markup=False),
            console=printing.err,
            transient=True,
            refresh_per_second=4,
        )
        self._begin("", None)

    def warn(self, text: str) -> None:
        printing.warn(text)

    def stage(self, text: str, total: int | None = None) -> None:
        self._begin(printing.plain(text), total)
        if printing.err.is_terminal:
            for task in self._progress.task_ids:
                self._progress.remove_task(task)
            self._progress.add_task(self._text, total=total, detail="")
            self._progress.start()
        elif total:
            printing.note(f"{self._text}: {printing.count(total, 'interval')}")

    def advance(self, worked: bool = True) -> None:
        now = time.monotonic()
        self._done += 1
        if worked:  # skipped intervals take no time, and would flatter the estimate
            self._worked += 1
            self._seconds += now - self._advanced
        self._advanced = now
        detail = f"{self._done:,} of {self._total:,}"
        if self._worked:
            detail += f", {timedelta(seconds=round(self._seconds / self._worked * (self._total - self._done)))} left"
        if printing.err.is_terminal:
            self._progress.update(self._progress.task_ids[0], completed=self._done, detail=detail)
        elif now - self._printed >= LINE_SECONDS:
            printing.note(f"{self._text}: {detail}")
            self._printed = now

    def finish(self) -> None:
        if self._progress.live.is_started:
            self._progress.stop()
        super().finish()

    def _begin(self, text: str, total: int | None) -> None:
        self._text, self._total, self._done, self._worked, self._seconds = text, total or 0, 0, 0, 0.0
        self._advanced = self._printed = time.monotonic()

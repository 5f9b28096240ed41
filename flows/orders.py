"""A flow's dealings with the providers. None of them can stop its clearing."""

from typing import Self

from flexclear.flows.hosting.observer import Observer
from flexclear.flows.hosting.pipeline import Pipeline
from flexclear.tasks import steps
from flexclear.tasks.orders.desk import OrderDesk
from flexclear.tasks.run.options import LIVE, RunOptions

NOT_SENT = "The orders could not be sent"
NOT_RECORDED = "The providers' responses could not be recorded"


class Orders:
    """On entering, it sends what an earlier run left unsent. On leaving, it waits for the posts."""

    def __init__(self, pipeline: Pipeline, options: RunOptions, observer: Observer, *, posts: bool = True) -> None:
        self._pipeline, self._observer, self._posts = pipeline, observer, posts
        self._wanted = options.label == LIVE and bool(options.settings.providers)
        self._desk = OrderDesk(options.folder, options.settings, observer.warn_once)

    def __enter__(self) -> Self:
        self.send(tracked=False)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._wanted and self._posts and (kind is None or issubclass(kind, Exception)):  # Ctrl-C does not wait
            with self._observer.surviving(NOT_SENT):
                self._desk.finish_posting()

    def send(self, *, tracked: bool = True) -> None:
        if self._wanted:
            with self._observer.surviving(NOT_SENT):
                self._pipeline.run(steps.order, self._desk, tracked=tracked)
                if self._posts:
                    self._desk.post()

    def take_responses(self) -> None:
        if self._wanted:
            with self._observer.surviving(NOT_RECORDED):
                self._desk.take_responses()

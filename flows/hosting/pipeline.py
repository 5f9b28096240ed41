"""Runs a flow's steps one after another, so that Prefect's graph shows their order."""

import logging
from functools import cache
from typing import Any, TypeVar

from prefect import Flow, State, Task
from prefect.context import FlowRunContext
from prefect.logging.handlers import APILogHandler
from prefect.utilities.annotations import quote

T = TypeVar("T")


class Pipeline:
    """Each step depends on the last that was completed, whichever were skipped or failed in between."""

    def __init__(self) -> None:
        self._upstream: list[State[Any]] = []
        _forward_tracebacks()

    def run(self, step: Task[..., T], *arguments: Any, tracked: bool = True) -> T:
        """Unless `tracked`, the work is done with no task run, which takes longer than a small window's quick steps."""
        if not tracked:
            return step.fn(*arguments)
        # Quoted, or Prefect would search every array in them for futures. So it finds no dependencies by itself.
        state = step(*map(quote, arguments), wait_for=self._upstream, return_state=True)
        result: T = state.result()
        self._upstream = [state.model_copy(update={"data": step.name})]  # nor shall it search the result
        return result

    def run_flow(self, flow: Flow[..., Any], **parameters: Any) -> None:
        """Flows that are run in turn all depend on the same step."""
        flow(**parameters, wait_for=self._upstream)


@cache
def _forward_tracebacks() -> None:
    """A fallback logs its traceback to the logger "flexclear". It belongs in the flow run's log too."""
    handler = APILogHandler()
    handler.addFilter(lambda record: bool(record.exc_info and FlowRunContext.get()))
    logging.getLogger("flexclear").addHandler(handler)

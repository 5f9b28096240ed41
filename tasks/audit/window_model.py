"""One interval's window as a Pyomo model. It writes nothing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

from flexclear.data_lake.config.settings import Settings
from flexclear.data_lake.errors import FlexclearError, Problem
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.scratch_store import ScratchStore
from flexclear.models.clearing.formulate import formulate
from flexclear.models.market.results import SolverError
from flexclear.models.tolerances import allowed_gap
from flexclear.tasks.audit.stored_interval import stored_interval
from flexclear.tasks.forecasting.predicted_window import WindowPredictor
from flexclear.tasks.intake.ingest import Ingestion
from flexclear.tasks.run.options import RunOptions
from flexclear.tasks.window.assemble import AssembledWindow, WindowSource
from flexclear.tasks.window.label_history import LabelHistory


@dataclass(frozen=True, eq=False)
class WindowModel:
    model: Any  # a Pyomo ConcreteModel
    design: str
    objective: float  # of the best solution that flexclear found
    lower_bound: float
    problems: tuple[Problem, ...]  # in the inputs
    notes: tuple[str, ...]  # on the window and its model


def stored_model(options: RunOptions, start: datetime | None, version: int) -> WindowModel:
    """The window that a stored version was cleared from; by default, of the label's latest interval."""
    stored = stored_interval(options.folder, options.label, start, version, options.settings.timezone)
    return _formulated(stored.assembled, stored.clearer.options.settings, stored.run, as_stored=True)


def current_model(options: RunOptions, start: datetime) -> WindowModel:
    """The window that `run` would clear now."""
    lake, settings, span = Lake(options.folder), options.settings, options.input_span(start, start)
    history = LabelHistory(lake, options.label)
    ingestion = Ingestion(options.folder, settings, ScratchStore(lake.path), span)
    inputs = ingestion.gather()
    problems = ingestion.problems(inputs)
    assembled = WindowPredictor(WindowSource(options.folder, settings, inputs), history).window(start)
    found = _formulated(assembled, settings, history.run(start), as_stored=False)
    notes = (*_missing_dispatch(history, start - settings.interval), *found.notes)
    return replace(found, problems=(*problems, *found.problems), notes=notes)


def _missing_dispatch(history: LabelHistory, before: datetime) -> Iterator[str]:
    lake = history.lake
    if not history.run(before) and (others := [one for one in lake.labels() if LabelHistory(lake, one).run(before)]):
        yield (
            f'The label "{history.label}" has no result for the interval before, so ramps do not start from one. '
            f"To start from a stored dispatch, give --label with one of: {', '.join(others)}."
        )


def _formulated(assembled: AssembledWindow, settings: Settings, run: Row | None, *, as_stored: bool) -> WindowModel:
    try:
        found = formulate(assembled.window, settings.model, settings.deadline_seconds)
    except SolverError as error:
        raise FlexclearError(f"The window has no model, because it could not be cleared: {error}") from error
    solution, notes = found.solution, [*assembled.notes, *found.notes]
    if run and (difference := _difference(run, solution.objective, as_stored)):
        notes.append(difference)
    problems = (*(bid.problem for bid in assembled.rejected), *(bid.problem for bid in assembled.trimmed))
    return WindowModel(found.model, settings.model, solution.objective, solution.lower_bound, problems, tuple(notes))


def _difference(run: Row, objective: float, as_stored: bool) -> str | None:
    """Why the model's optimum is not the objective that is stored, if it is not."""
    stored = f'The result that is stored under "{run["label"]}"'
    if run["status"] == "failed":
        return f"{stored} is a fallback's, and no solution of this model."
    if run["status"] == "time_limit":
        return f"{stored} was not proven optimal, so this model's optimum may differ from it."
    if abs(run["objective"] - objective) <= allowed_gap(objective):
        return None
    differs = f"{stored} has the objective {run['objective']:,.2f}, and this model {objective:,.2f}."
    if as_stored:
        return f"{differs} `flexclear replay` shows what differs."
    return f"{differs} For the inputs and settings that it was cleared from, give --version {run['version']}."

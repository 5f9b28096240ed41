"""What a caller asks to have cleared, checked before any work starts."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from flexclear.data_lake.config.settings import Settings, load_settings, nearest
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.limits import MAX_LOOK_AHEAD
from flexclear.data_lake.store.parts import check_label
from flexclear.data_lake.times import Time, ceil_time, floor_time, parse_time, show_time
from flexclear.models.clearing.designs import DESIGNS
from flexclear.models.market.results import MethodError
from flexclear.tasks.window.label_history import LIVE

MAX_WORKERS = 256
CATCH_UP_HOURS = 24.0


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Made by `run_options`, which checks them and fills in the market's defaults."""

    folder: Path
    settings: Settings  # with the model and look-ahead that were asked for
    method: str
    label: str
    force: bool = False
    workers: int = 1
    dask: str | None = None

    def input_span(self, first: datetime, last: datetime) -> tuple[datetime, datetime]:
        """The time that the windows from `first` to `last` look at."""
        return first, last + self.settings.look_ahead * self.settings.interval

    def compensating(self, compensate_dso: bool | None) -> "RunOptions":
        """With that in place of the market's setting, unless it is None."""
        if compensate_dso is None:
            return self
        return replace(self, settings=self.settings.model_copy(update={"compensate_dso": compensate_dso}))

    def flow_parameters(self) -> dict[str, Any]:
        """As the flows `run` and `backfill` take them: plain data, which a deployment can hold."""
        return {
            "folder": str(self.folder),
            "model": self.settings.model,
            "look_ahead": self.settings.look_ahead,
            "method": self.method,
            "label": self.label,
            "force": self.force,
            "workers": self.workers,
            "dask": self.dask,
        }


def run_options(
    folder: str | Path,
    *,
    settings: Settings | None = None,
    live: bool = False,
    model: str | None = None,
    look_ahead: int | None = None,
    method: str | None = None,
    label: str | None = None,
    force: bool = False,
    workers: int = 1,
    dask: str | None = None,
) -> RunOptions:
    """`settings` stand in for those of market.toml.

    `live` says that the results go under that label, unless a model, look-ahead or label is named.
    """
    settings = settings or load_settings(folder)
    if model is not None and model not in DESIGNS:
        hint = nearest(model, list(DESIGNS))
        raise InputError(f'"{model}" is not a model.{hint} The models are {", ".join(DESIGNS)}.')
    if look_ahead is not None and look_ahead not in range(1, MAX_LOOK_AHEAD + 1):
        raise InputError(f"The look-ahead must be from 1 to {MAX_LOOK_AHEAD} intervals, not {look_ahead!r}.")
    if workers not in range(1, MAX_WORKERS + 1):
        raise InputError(f"The number of workers must be from 1 to {MAX_WORKERS}, not {workers!r}.")
    if dask and workers > 1:
        raise InputError("Give --workers or --dask, not both: a Dask cluster has its own workers.")
    if dask and not find_spec("prefect_dask"):
        raise InputError("--dask needs prefect-dask. Install it with: pip install prefect-dask")

    changes = {"model": model or settings.model, "look_ahead": int(look_ahead or settings.look_ahead)}
    settings = settings.model_copy(update=changes)
    if label is None:
        label = LIVE if live and model is None and look_ahead is None else f"{settings.model}-{settings.look_ahead}"
    try:
        method = DESIGNS[settings.model].method_name(method)
    except MethodError as error:
        raise InputError(str(error)) from None
    return RunOptions(
        folder=Path(folder).resolve(),
        settings=settings,
        method=method,
        label=check_label(label),
        force=force,
        workers=int(workers),
        dask=dask,
    )


def interval_at(typed: Time | None, settings: Settings) -> datetime:
    """The interval that starts at this very time; with none, the next to begin."""
    if typed is None:
        return floor_time(datetime.now(UTC), settings.interval) + settings.interval
    time = parse_time(typed, settings.timezone)
    before, after = floor_time(time, settings.interval), ceil_time(time, settings.interval)
    if before != after:
        raise InputError(
            f"No interval starts at that time: they are {settings.interval_minutes} minutes long. "
            f"Use {show_time(before, settings.timezone)} or {show_time(after, settings.timezone)}."
        )
    return before


def intervals_between(start: datetime, end: datetime, settings: Settings) -> tuple[datetime, datetime]:
    """The first and the last of the intervals that start in a span."""
    first, last = ceil_time(start, settings.interval), ceil_time(end, settings.interval) - settings.interval
    if last < first:
        raise InputError(f"No interval starts in that span. The next starts at {show_time(first, settings.timezone)}.")
    return first, last

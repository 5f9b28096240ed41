"""Reading and validating a whole market in memory, with every problem found."""

from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path

import pandas as pd

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.errors import InputError, Problem
from flexclear.data_lake.store.input_store import InputStore
from flexclear.data_lake.times import Time, ceil_time, parse_end, parse_span, parse_time
from flexclear.expectations.data_docs import write_data_docs
from flexclear.expectations.engine import Validator
from flexclear.expectations.own import own_rules
from flexclear.tasks.audit.files_read import FILE_COLUMNS, UNDERSTANDING_COLUMNS, files_read
from flexclear.tasks.audit.limit_study import FeederLimits
from flexclear.tasks.audit.plausibility import dear_generators, table_warnings
from flexclear.tasks.audit.survey import BID_COLUMNS, Survey
from flexclear.tasks.intake.ingest import Ingestion, stored_problems
from flexclear.tasks.window.assemble import WindowSource

_ORDER = {"error": 0, "rejected": 1, "warning": 2}


@dataclass(frozen=True, eq=False)
class CheckReport:
    """What `check` found. `bids` has each valid bid in each interval, trimmed, with what its feeder can deliver."""

    problems: tuple[Problem, ...]
    files: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=[*FILE_COLUMNS, *UNDERSTANDING_COLUMNS]), repr=False
    )
    bids: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=BID_COLUMNS), repr=False)
    notes: tuple[str, ...] = ()  # what was not looked at
    html: Path | None = None
    timezone: str = field(default="UTC", repr=False)
    limits: tuple[FeederLimits, ...] = field(default=(), repr=False)  # these are no problems, and never affect `ok`

    @property
    def ok(self) -> bool:
        """Whether the market can be run. Rejected rows and warnings do not stop it."""
        return not any(problem.severity == "error" for problem in self.problems)

    def to_frame(self) -> pd.DataFrame:
        """The problems, the gravest first."""
        frame = pd.DataFrame(map(asdict, self.problems), columns=[column.name for column in fields(Problem)])
        return frame[["severity", "code", "file", "row", "message"]].astype({"row": "Int64"})


def check_market(
    folder: str | Path, *, start: Time | None = None, end: Time | None = None, html: str | Path | None = None
) -> CheckReport:
    """Writes nothing, but for the Data Docs at `html`. `start` and `end` choose the intervals that are studied."""
    try:
        settings = load_settings(folder)
    except InputError as error:
        return CheckReport(error.problems)
    zone = settings.timezone
    if start is not None and end is not None:
        parse_span(start, end, zone)
    first = None if start is None else ceil_time(parse_time(start, zone), settings.interval)
    last = None if end is None else parse_end(end, zone)
    asked = (first, last or first + settings.look_ahead * settings.interval) if first else None

    validator = Validator(keep=html is not None)
    run = Ingestion(Path(folder), settings, InputStore(None), asked, validator=validator)
    inputs = run.gather()
    problems = [*own_rules(settings)[1], *run.errors, *run.warnings, *stored_problems(inputs)]
    survey = None
    if run.grids_are_sound:
        survey = Survey(WindowSource(Path(folder), settings, inputs))
        # Without the file that is at fault, a study of the intervals would mislead.
        problems += [*table_warnings(survey.source), *survey.study(first, last, intervals=not run.errors)]
        problems += dear_generators(survey.source)
        names = survey.names
        problems = [replace(problem, message=names.in_message(problem.message)) for problem in problems]
    limits = survey.limits.validate(validator) if survey else ()
    return CheckReport(
        tuple(sorted(dict.fromkeys(problems), key=lambda problem: _ORDER[problem.severity])),
        files_read(inputs),
        pd.DataFrame(survey.bids if survey else [], columns=BID_COLUMNS).astype({"deliverable_mw": float}),
        tuple(survey.notes if survey else ()),
        None if html is None else write_data_docs(validator, Path(html)),
        zone,
        limits,
    )

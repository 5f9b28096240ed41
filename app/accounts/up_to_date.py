"""What is done before a statement is made: new readings and responses are taken in, and delivery is settled."""

from datetime import datetime

from flexclear.data_lake.errors import FlexclearError
from flexclear.data_lake.store.input_store import InputStore
from flexclear.data_lake.store.parts import list_parts
from flexclear.published import Published
from flexclear.tasks.delivery.accounts import update_accounts
from flexclear.tasks.delivery.readings import METERS
from flexclear.tasks.orders.desk import OrderDesk
from flexclear.terminal.printing import count

_PROBLEMS_SHOWN = 5


def bring_up_to_date(market: Published, label: str, start: datetime, end: datetime) -> list[str]:
    """Gives what to warn of. Inputs that cannot be read, or a lake that cannot be written, stop no statement."""
    settings, warnings = market.settings, list[str]()
    metered = settings.has_meters
    try:
        if metered:
            warnings += _take_in(market, label, start, end)
            OrderDesk(market.folder, settings, warnings.append).take_responses()
    except FlexclearError as error:
        warnings.append(f"The statement lacks any readings and responses that are new. {error}")
    try:
        warnings += update_accounts(market.folder, settings, label)
    except FlexclearError as error:
        warnings += [f"The statement may not be settled by the latest readings. {error}"] if metered else []
    return warnings


def _take_in(market: Published, label: str, start: datetime, end: datetime) -> list[str]:
    """Gives the problems of the meter readings."""
    from flexclear.tasks.intake.ingest import ingest

    parts = list_parts(market.lake.path, label)
    held = min(part.first for part in parts), max(part.last for part in parts) + market.settings.interval
    market.lake.create()
    report = ingest(market.folder, market.settings, span=(max(start, held[0]), min(end, held[1])))
    files = {entry.file for entry in InputStore(market.lake.path).entries(report.snapshot) if entry.input == METERS}
    files |= {spec.path for spec in market.settings.sources.meters}
    problems = [str(problem) for problem in report.problems if problem.file in files]
    if len(problems) > _PROBLEMS_SHOWN:
        more = count(len(problems) - _PROBLEMS_SHOWN, "more problem")
        problems[_PROBLEMS_SHOWN:] = [f"The meter readings have {more}: `flexclear check` lists them."]
    return problems

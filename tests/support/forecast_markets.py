"""Markets with forecasts and actuals on the hand markets' grids, cleared as the flows do but without Prefect."""

from datetime import datetime

from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.store.lake import Lake
from flexclear.tasks.intake.ingest import ingest
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.options import run_options

SERIES = "start,network,bus,kind,p_mw"


def write(folder, name, header, rows):
    def cell(value):
        return "" if value is None else value.isoformat() if isinstance(value, datetime) else str(value)

    (folder / name).write_text("\n".join([header, *(",".join(map(cell, row)) for row in rows)]) + "\n")


def add_source(folder, table):
    """[sources] is the last section of each hand market."""
    with (folder / "market.toml").open("a") as file:
        file.write(f'{table} = "{table}.csv"\n')


def open_clearer(folder, label="test", unattended=False, **keys):
    options = run_options(folder, settings=load_settings(folder).model_copy(update=keys), label=label)
    Lake(folder).create()
    return IntervalClearer(options, ingest(folder, options.settings, span=None).snapshot, unattended=unattended)


def clear(clearer, starts):
    """Gives the intervals that had to be cleared."""
    cleared = []
    for start in starts:
        assembled = clearer.assemble(start)
        if not clearer.is_unchanged(start, assembled):
            solved = clearer.solve(start, assembled)
            assert solved.fallback is None, solved.reason
            clearer.settle(start, assembled, solved)
            cleared.append(start)
    clearer.history.commit()
    return cleared


def rows(folder, sql, *parameters):
    return [tuple(row.values()) for row in Lake(folder).arrow(sql, parameters).to_pylist()]


def loads(assembled):
    """The transmission load of each period."""
    return [float(period.transmission.load_mw.sum()) for period in assembled.window.periods]

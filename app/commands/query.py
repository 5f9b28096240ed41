from datetime import UTC, timedelta
from typing import Annotated, Any

import typer

from flexclear.commands.options import Csv, Folder
from flexclear.data_lake.errors import InputError


def command(
    folder: Folder,
    sql: Annotated[str, typer.Argument(metavar="SQL", help='A query, such as "select * from runs" or "show tables".')],
    csv: Csv = False,
) -> None:
    """Ask DuckDB about the lake. A query cannot change it."""
    from flexclear.data_lake.config.settings import load_settings
    from flexclear.data_lake.store.lake import Lake
    from flexclear.terminal import printing

    timezone = load_settings(folder).timezone
    answer = Lake(folder, timezone).arrow(sql)
    batches = answer.to_batches(max_chunksize=10_000)
    rows = (row for batch in batches for row in zip(*map(_values, batch.columns), strict=True))
    if csv:
        printing.write_csv_rows(answer.column_names, rows)
    else:
        printing.print_table(answer.column_names, rows, timezone=timezone)


def _values(column: Any) -> list[Any]:
    import pyarrow as pa

    try:
        if pa.types.is_interval(column.type):
            return [span and _duration(*span) for span in column.to_pylist()]
        if not (pa.types.is_timestamp(column.type) and column.type.tz):
            return column.to_pylist()
        # Arrow would import pandas just to name the zone.
        return [time and time.replace(tzinfo=UTC) for time in column.view(pa.timestamp(column.type.unit)).to_pylist()]
    except (OverflowError, ValueError) as error:
        raise InputError(f"The answer has a value that cannot be shown ({error}). Cast its column to text.") from None


def _duration(months: int, days: int, nanoseconds: int) -> str:
    rest = timedelta(days=days, microseconds=nanoseconds // 1000)
    text = f"-{-rest}" if rest < timedelta() else str(rest)
    return f"{months} months, {text}" if months else text

"""The SQL of the views of the stored inputs."""

from datetime import datetime
from pathlib import Path

from flexclear.data_lake.microseconds import FOREVER, micros
from flexclear.data_lake.schemas.grid_tables import GRID_TABLES
from flexclear.data_lake.schemas.input_tables import INPUT_TABLES
from flexclear.data_lake.schemas.table import Table
from flexclear.data_lake.store.bundles.files import holdings
from flexclear.data_lake.store.input_store import BUNDLED, CATALOGUE, CONFLICTS, FILES, PARTS, InputStore
from flexclear.data_lake.store.parts import table_file
from flexclear.data_lake.store.sql import added_last, no_rows, scan, sql_names, sql_path, sql_paths


def inputs_since(lake: Path, since: datetime) -> dict[str, list[Path]]:
    """The files of each input table that are in force, and reach past a time."""
    files: dict[str, set[Path]] = {name: set() for name in BUNDLED}
    bundled = {name: holdings(lake / "inputs" / name).bundled for name in BUNDLED}
    for entry in InputStore(lake).entries():
        if entry.input in files and entry.overlaps(micros(since), FOREVER):
            place = bundled[entry.input].get(entry.part)
            files[entry.input].add(place.file if place else table_file(lake / "inputs" / entry.input, entry.part))
    return {name: sorted(found) for name, found in files.items()}


def compaction_state(lake: Path) -> list[object]:
    """While it stays the same, no part of the inputs has been moved."""
    return [holdings(lake / "inputs" / name).state for name in BUNDLED]


def input_views(
    lake: Path, root_sql: str | None = None, since: datetime | None = None, *, wary: bool = False
) -> dict[str, str]:
    """The SQL of each input view. `root_sql` is an expression to use in place of the lake's path.

    With `since`, the tables that users supply have only the files of `inputs_since`. If `wary`, or with `root_sql`,
    the views stay right during a compaction that has yet to begin.
    """
    laid_out = root_sql is not None or (lake / "inputs" / CATALOGUE).exists()
    root = root_sql or sql_path(lake)
    chosen = inputs_since(lake, since) if since else {}

    def each_part_once(table: Table, files: str) -> str:
        if table.name in BUNDLED and (wary or root_sql or holdings(lake / "inputs" / table.name).overlaps):
            one_copy = "QUALIFY filename = min(filename) OVER (PARTITION BY part)"
            return f"(SELECT * FROM {scan(files, table, filename=True)} {one_copy})"
        return scan(files, table)

    def stored(table: Table, pattern: str) -> str:
        if chosen.get(table.name):
            return each_part_once(table, sql_paths(chosen[table.name]))
        # An added table gets its folder when the lake is next written to.
        if (
            table.name not in chosen
            and laid_out
            and (root_sql or not table.added or any((lake / "inputs").glob(pattern)))
        ):
            return each_part_once(table, f"{root} || '/inputs/{pattern}'")
        return f"({no_rows(table.columns)})"

    def joined(name: str) -> str:
        return f"{stored(PARTS[name], f'{name}/*.parquet')} p JOIN {stored(FILES, CATALOGUE)} f ON p.part = f.part"

    def rows(name: str, where: str, *more: str) -> str:
        clipped = {"start": "greatest(p.start, f.holds_from)", "end": 'least(p."end", f.holds_to)'}
        columns = [c for c in PARTS[name].names if c not in ("reason", "code", "part")]
        listed = [f'{clipped[c]} AS "{c}"' if c in clipped else f'p."{c}"' for c in columns]
        held = 'coalesce(p."end" > f.holds_from, true) AND coalesce(p.start < f.holds_to, true)'
        select = f"SELECT {', '.join([*listed, 'f.arrived_at', *more])} FROM {joined(name)} WHERE {held} AND {where}"
        return added_last(select, PARTS[name].columns)

    current = "f.retired IS NULL"
    views = {}
    for name in INPUT_TABLES:
        views[name] = rows(name, f"{current} AND p.reason IS NULL")
        views[f"{name}_history"] = rows(name, "true", "f.replaced_at", "p.reason")
    conflicts = rows(CONFLICTS, current, "p.reason")
    same_row = " AND ".join(f'b."{c}" = c."{c}"' for c in ("file", "provider", "bid_id", "start", "end"))
    same_row += " AND b.issued_at IS NOT DISTINCT FROM c.issued_at"
    views["bids"] = f"SELECT b.* FROM ({views['bids']}) b ANTI JOIN ({conflicts}) c ON {same_row}"
    views["rejected_bids"] = f"{rows('bids', f'{current} AND p.reason IS NOT NULL', 'p.reason')} UNION ALL {conflicts}"
    for table in GRID_TABLES.values():
        columns = ", ".join(f'p."{name}"' for name in table.names)
        select = f"SELECT f.source AS network, {columns}, f.file FROM {joined(table.name)} WHERE {current}"
        views[table.name] = added_last(select, table.columns)
    views[FILES.name] = f"SELECT {sql_names(FILES.columns)} FROM {stored(FILES, CATALOGUE)}"
    return views


INPUT_VIEWS = frozenset(input_views(Path(), root_sql="''"))

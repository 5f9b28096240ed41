"""How a table is declared. Its Arrow schema, SQL and docs follow from the declaration.

A column or table that is added after the first release says so with `since`. A lake that was stored before it then
reads with it empty. Any other change needs a migration: see `store/formats.py`.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pyarrow as pa

Row = dict[str, Any]  # one row of a table, by column name

_TYPES = {
    "text": (pa.string(), "VARCHAR"),
    "integer": (pa.int64(), "BIGINT"),
    "number": (pa.float64(), "DOUBLE"),
    "flag": (pa.bool_(), "BOOLEAN"),
    "time": (pa.timestamp("us", tz="UTC"), "TIMESTAMPTZ"),
    "money": (pa.decimal128(18, 2), "DECIMAL(18,2)"),
}


@dataclass(frozen=True)
class Column:
    name: str
    type: str  # a key of _TYPES, or "rows" for a list of rows that have `fields`
    doc: str
    required: bool = False
    since: int = 1  # the release that brought it
    fields: tuple["Column", ...] = ()

    @property
    def added(self) -> bool:
        """Whether a stored file may lack it."""
        return self.since > 1

    @property
    def arrow_type(self) -> pa.DataType:
        if self.fields:
            return pa.list_(pa.struct([(field.name, field.arrow_type) for field in self.fields]))
        return _TYPES[self.type][0]

    @property
    def sql_type(self) -> str:
        if self.fields:
            return "STRUCT(" + ", ".join(f'"{field.name}" {field.sql_type}' for field in self.fields) + ")[]"
        return _TYPES[self.type][1]


def oldest_first(columns: Iterable[Column]) -> tuple[Column, ...]:
    return tuple(sorted(columns, key=lambda column: column.since))


@dataclass(frozen=True)
class Table:
    name: str
    doc: str
    columns: tuple[Column, ...]  # added ones come last, wherever they are declared
    since: int = 1  # the release that brought it

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", oldest_first(self.columns))

    @property
    def added(self) -> bool:
        """Whether a stored lake may lack it."""
        return self.since > 1

    @cached_property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def arrow_schema(self) -> pa.Schema:
        return pa.schema([(column.name, column.arrow_type) for column in self.columns])

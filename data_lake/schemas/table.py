"""How a table is declared. Its Arrow schema, SQL and docs follow from the declaration."""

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
    type: str  # a key of _TYPES
    doc: str
    required: bool = False

    @property
    def arrow_type(self) -> pa.DataType:
        return _TYPES[self.type][0]

    @property
    def sql_type(self) -> str:
        return _TYPES[self.type][1]


@dataclass(frozen=True)
class Table:
    name: str
    doc: str
    columns: tuple[Column, ...]

    @cached_property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def arrow_schema(self) -> pa.Schema:
        return pa.schema([(column.name, column.arrow_type) for column in self.columns])

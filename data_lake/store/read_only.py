"""DuckDB for a query that may read any file, and write none.

DuckDB has no such mode: a read-only database still copies to files, and a folder that it may read it may also write.
So on Linux the kernel takes the right to write from the threads that run the query (Landlock). The engine's settings
are locked too, and a statement that is plainly not a query is refused before it runs.
"""

import ctypes
import os
import re
import struct
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeVar

import duckdb

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.store.sql import sql_text

T = TypeVar("T")

_BEFORE_THE_VERB = ("(", "explain", "analyze", "analyse")
_READING = ("select", "from", "with", "pivot", "unpivot")
_RUNNING_TEXT = {"query", "json_execute_serialized_sql", "create_external_resource", "destroy_external_resource"}

# From linux/landlock.h and linux/prctl.h.
_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_ASK_VERSION, _PATH_BENEATH, _NO_NEW_PRIVILEGES = 1, 1, 38
_CHANGING = 0b1_1111_1111_0010  # writing to a file, and removing or making anything
_TRUNCATING, _TRUNCATING_SINCE = 1 << 14, 3


@dataclass(frozen=True)
class ReadOnly:
    connection: duckdb.DuckDBPyConnection  # to a database in memory
    confined: bool  # by the kernel

    def sql(self, sql: str, parameters: Any) -> duckdb.DuckDBPyRelation:
        _refuse_writing(self.connection, sql, self.confined)
        return self.connection.sql(sql, params=parameters)


def run_read_only(work: Callable[[ReadOnly], T], timezone: str) -> T:
    """Runs `work` in a thread of its own, since a thread never regains the right. DuckDB's threads start from it."""
    opened: list[duckdb.DuckDBPyConnection] = []

    def confined_work(spill: str) -> T:
        confined = _give_up_writing(spill)
        config: dict[str, Any] = {
            "autoinstall_known_extensions": False,
            "python_enable_replacements": False,
            "temp_directory": spill,
        }
        with duckdb.connect(config=config) as connection:
            opened.append(connection)
            connection.execute(
                f"SET TimeZone = {sql_text(timezone)}; SET enable_progress_bar = false; "
                "SET parquet_metadata_cache = true; SET lock_configuration = true"
            )
            return work(ReadOnly(connection, confined))

    with _room_to_spill() as spill, ThreadPoolExecutor(1) as thread:
        done = thread.submit(confined_work, spill)
        try:
            return done.result()
        finally:
            while not done.done():  # Ctrl-C reaches only the thread that waits
                with suppress(IndexError, duckdb.Error):
                    opened[0].interrupt()
                wait([done], timeout=0.05)


def _room_to_spill() -> AbstractContextManager[str]:
    """A folder for what does not fit in memory, removed afterwards. It is "" if none can be made."""
    try:
        return tempfile.TemporaryDirectory(prefix="flexclear-")
    except OSError:
        return nullcontext("")


def _give_up_writing(but_in: str) -> bool:
    """For this thread, and those that it starts. False if the system has no way to."""
    if sys.platform != "linux":
        return False
    libc = ctypes.CDLL(None)

    def call(*arguments: int | bytes | None) -> int:
        return libc.syscall(*(ctypes.c_long(one) if isinstance(one, int) else one for one in arguments))

    version = call(_CREATE_RULESET, None, 0, _ASK_VERSION)
    rights = _CHANGING | (_TRUNCATING if version >= _TRUNCATING_SINCE else 0)
    if (rules := call(_CREATE_RULESET, struct.pack("=Q", rights), 8, 0)) < 0:
        return False
    try:
        if but_in:
            folder = os.open(but_in, os.O_PATH)
            call(_ADD_RULE, rules, _PATH_BENEATH, struct.pack("=Qi", rights, folder), 0)
            os.close(folder)
        libc.prctl(*map(ctypes.c_ulong, (_NO_NEW_PRIVILEGES, 1, 0, 0, 0)))
        return call(_RESTRICT_SELF, rules, 0) == 0
    finally:
        os.close(rules)


def _refuse_writing(connection: duckdb.DuckDBPyConnection, sql: str, confined: bool) -> None:
    if not (statements := connection.extract_statements(sql)):
        raise InputError('The query is empty. Try "select * from runs", or "show tables".')
    for statement in statements:
        text = statement.query.encode()
        tokens = (re.match(rb'"?\w+|\(', text[at:].lower()) for at, _ in duckdb.tokenize(statement.query))
        words = [found[0].decode() for found in tokens if found]
        # EXPLAIN ANALYZE runs its statement, and a PIVOT's type hides what it is part of: go by the first word.
        verb = next((word for word in words if word not in _BEFORE_THE_VERB), "")
        if statement.type.name != "SELECT" and not (statement.type.name in ("EXPLAIN", "MULTI") and verb in _READING):
            raise _refusal(verb.upper())
        for before, (word, after) in zip(["", *words], pairwise(words), strict=False):
            if word == "(" and before in ("as", "materialized") and after == "copy":
                raise _refusal("COPY")
            # What these run cannot be seen from here.
            if not confined and after == "(" and (name := word.lstrip('"')) in _RUNNING_TEXT:
                raise _refusal(f"{name}()")


def _refusal(what: str) -> InputError:
    return InputError(f"A query only reads, so {what} is refused. To keep an answer, use --csv > FILE.")

"""Running out of memory is said in words, and is never held against a file."""

import errno
import pickle
import subprocess
import sys
import zipfile

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.scratch import BIDS, FORECASTS, bid, forecast

import flexclear
from flexclear.cli import execute
from flexclear.data_lake.errors import InputError
from flexclear.data_lake.memory import OutOfMemoryError, explained
from flexclear.data_lake.store import lake
from flexclear.data_lake.store.input_store import InputStore
from flexclear.expectations.engine import Rule, Validator
from flexclear.flows.hosting.observer import Observer


def exhaust(*_, **__):
    """Arrow's own error."""
    pa.allocate_buffer(2**60)


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        duckdb.OutOfMemoryException("failed to allocate"),
        OSError(errno.ENOMEM, "Cannot allocate memory"),
        RuntimeError("can't start new thread"),
        ImportError("libarrow.so: failed to map segment from shared object"),
    ],
)
def test_any_command_says_so(market, monkeypatch, capsys, error):
    def fail(_):
        raise error

    monkeypatch.setattr(flexclear.Market, "compact", fail)
    assert execute(["compact", str(market.folder)]) == 1
    assert "The memory ran out. Nothing that was stored is lost. Free some memory" in capsys.readouterr().err


def test_other_errors_stay_as_they_are_and_the_message_survives_a_worker():
    for error in (InputError('the column "std::bad_alloc" is unknown'), OSError(errno.ENOSPC, "full"), KeyError()):
        assert explained(error) is error
    error = explained(MemoryError(), "a.csv", "split it")
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


@pytest.mark.parametrize(
    ("name", "owner", "function"), [("f.parquet", pq, "read_metadata"), ("f.zip", zipfile, "ZipFile")]
)
def test_a_reader_does_not_call_the_file_damaged(tmp_path, monkeypatch, name, owner, function):
    rows = pd.DataFrame({"start": ["2026-03-02T10:00Z"], "p_mw": [1.0]})
    (rows.to_csv if name.endswith("zip") else rows.to_parquet)(tmp_path / name, index=False)
    monkeypatch.setattr(owner, function, exhaust)
    with pytest.raises(OutOfMemoryError, match=f"{name}: there was not enough memory.*split the file"):
        flexclear.read_forecasts(tmp_path / name)


def test_great_expectations_does_not_turn_it_into_a_faulty_rule(monkeypatch):
    monkeypatch.setattr(pd.Series, "isin", exhaust)
    rule = Rule("kind", "expect_column_values_to_be_in_set", {"column": "kind", "value_set": ["pv"]}, "", str)
    with pytest.raises(MemoryError):
        Validator().failures("rows", pd.DataFrame({"kind": ["pv"]}), [rule])


def test_a_stored_file_is_not_set_aside_and_a_new_one_is_taken_in_next_time(market, monkeypatch):
    market.tables(bids=[BIDS, bid("a")])
    with monkeypatch.context() as patched:
        patched.setattr(pq.ParquetWriter, "write_table", exhaust)
        with pytest.raises(OutOfMemoryError, match=r"^bids\.csv: "):
            market.ingest(unattended=True)
    with monkeypatch.context() as patched:
        patched.setattr(pq, "ParquetFile", exhaust)
        with pytest.raises(OutOfMemoryError, match=r"\.parquet: "):
            market.ingest()
    assert InputStore(market.folder / "lake").snapshot == 1 and not (market.folder / "lake/damaged").exists()
    assert market.ingest().problems == () and market.query("select bid_id from bids") == [("a",)]


def test_a_query_that_is_too_large_is_not_called_wrong(market, monkeypatch, capsys):
    def with_little_memory(work, _):
        with duckdb.connect(config={"memory_limit": "10MB", "temp_directory": ""}) as connection:
            return work(lake.ReadOnly(connection, confined=False))

    monkeypatch.setattr(lake, "run_read_only", with_little_memory)
    assert execute(["query", str(market.folder), "select list(range) from range(10000000)"]) == 1
    assert "ask for fewer rows" in " ".join(capsys.readouterr().err.split())


def test_work_that_must_not_stop_the_rest_warns_with_no_traceback(caplog):
    observer, warnings = Observer(), []
    observer.warn = warnings.append
    with observer.surviving("It failed"):
        exhaust()
    assert warnings[0].startswith("It failed: The memory ran out.") and not caplog.records


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it limits the process's address space as Linux does")
def test_a_process_that_really_runs_out_names_the_file(market):
    market.tables(forecasts=[FORECASTS, *[forecast(0, 1)] * 2_000_000])
    program = """
import resource, sys
from flexclear.cli import execute
from flexclear.tasks.intake.validate import TableIntake
import flexclear.data_lake.readers.any_format

read = TableIntake.read
def confined(*arguments):
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 40 * 2**20, -1))
    return read(*arguments)
TableIntake.read = confined
sys.exit(execute(["check", sys.argv[1]]))
"""
    done = subprocess.run([sys.executable, "-c", program, market.folder], capture_output=True, text=True, check=False)
    assert done.returncode == 1 and "Traceback" not in done.stderr
    assert "forecasts.csv: there was not enough memory" in done.stderr

"""What users type and read."""

import csv
import io
import re
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal

import pandas as pd
import pytest
from support.long_markets import set_keys
from support.times import TEN

import flexclear
from flexclear.cli import COMMANDS

AT = "2026-03-02T10:00Z"


@pytest.mark.slow
def test_the_operators_table(ingested_market, cli):
    done = cli("run", ingested_market("competition"), "--at", AT)
    lines = [" ".join(line.split()) for line in done.out.splitlines()]
    assert done.status == 0
    assert any(re.fullmatch(r"town branch 2-3 overload \S+ MVA \S+ MVA within", line) for line in lines)
    assert "TSO Depot outer town 2 turn_down 3.000 50.00 150.00" in lines
    assert "DSO Mill inner town 3 turn_down 4.000 20.00 80.00" in lines
    assert "Cost: TSO 4,630.00 EUR (generation and flexibility), DSOs 80.00 EUR." in lines
    assert lines[-2].startswith("The grid is secure.")
    assert lines[-1].startswith("Transmission was checked only linearly.")


@pytest.mark.parametrize(
    ("words", "says"),
    [
        (["run", "--at", "2026-03-02T10:07Z"], "Use 2026-03-02T10:00Z or 2026-03-02T10:15Z"),
        (["run", "--at", "02/03/2026"], "is not a date or time"),
        (["run", "--at", "9999-12-31T23:45"], "is not a date or time"),
        (["run", "--at", "2026-03-05T10:00Z"], "forecast"),
        (["run", "--model", "embeded"], 'Did you mean "embedded"'),
        (["run", "--method", "benders"], "benders"),
        (["run", "--look-ahead", "0"], "look-ahead must be from 1"),
        (["run", "--workers", "0"], "workers must be from 1"),
        (["run", "--label", ""], "cannot be a label"),
        (["backfill", "--from", AT, "--to", AT], "is empty"),
        (["backfill", "--from", "2026-03-02T10:01Z", "--to", "2026-03-02T10:02Z"], "No interval starts"),
        (["backfill", "--from", AT], "--to"),
        (["query", "select * from run"], 'Did you mean "runs"'),
        (["query", " "], "The query is empty"),
        (["replay"], "Nothing is cleared"),
        (["status", "--hours", "nan"], "hours"),
    ],
)
def test_bad_usage_is_explained(hand_market, cli, words, says):
    done = cli(words[0], hand_market("ramp"), *words[1:])
    assert (done.status, done.out) == (2, "")
    assert says in done.err


def test_a_folder_that_is_no_market_is_left_alone(tmp_path, cli):
    for words in (["run"], ["query", "from runs"], ["status"], ["compact"], ["serve"]):
        done = cli(words[0], tmp_path, *words[1:])
        assert (done.status, "no market.toml" in done.err) == (2, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_init_writes_a_market_that_runs_and_overwrites_nothing(tmp_path, cli):
    assert cli("init", tmp_path / "new").status == 0
    assert cli("run", tmp_path / "new").status == 0
    (start,) = flexclear.open(tmp_path / "new").query("select start from runs").start
    assert abs((start - datetime.now(UTC)).total_seconds()) <= 3600
    set_keys(tmp_path / "new", name="mine")
    for command in ("init", "demo"):
        assert cli(command, tmp_path / "new").status == 2
    assert "mine" in (tmp_path / "new" / "market.toml").read_text()
    assert cli("init", tmp_path / "other", "--example", "paper-4").status == 2


def test_users_text_stays_text(ingested_market, cli):
    folder = ingested_market("competition")
    bids = folder / "bids.csv"
    bids.write_text(bids.read_text().replace("Mill", "=SUM(A1)").replace("Depot", "[red]'; drop table runs[/]"))
    set_keys(folder, name="[/bold]")
    done = cli("run", folder, "--at", AT, "--label", "../[x]")
    assert all(text in done.out for text in ("=SUM(A1)", "[red]'; drop table runs[/]", "[/bold]", "../[x]"))
    table = cli("query", folder, "select provider, start, -mw from activations order by mw", "--csv").out
    assert list(csv.reader(io.StringIO(table)))[2][:2] == ["'=SUM(A1)", "2026-03-02T10:00:00Z"]
    assert list(pd.read_csv(io.StringIO(table)).iloc[:, 2]) == pytest.approx([-3, -4])
    assert "\\x1b[2J" in cli("query", folder, "select chr(27) || '[2J' as clear").out


@pytest.mark.slow
def test_the_python_api_reaches_every_feature(hand_market, tmp_path):
    market = flexclear.open(hand_market("congestion"))
    assert market.check().ok
    assert not (market.folder / "lake").exists()
    market.run(at=AT)
    lines = market.settle("2026-03-02", "2026-03-02", party="Mill")
    assert (list(lines.amount), list(lines.start)) == ([Decimal("112.50")], [TEN])
    why = market.explain("dear").iloc[0]
    assert (why.start, "50" in why.reason) == (TEN, True)
    assert "Mill" in market.report(tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("words", [["--help"], ["query", "FOLDER", "select now(), count(*) from runs"]])
def test_light_commands_load_no_heavy_library(hand_market, words):
    words = [str(hand_market("ramp")) if word == "FOLDER" else word for word in words]
    code = "import sys; from flexclear.cli import execute; execute(sys.argv[1:]); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True, check=True).stdout
    assert not {"pandas", "prefect", "great_expectations", "pandapower", "pyomo", "plotly", "scipy"} & set(
        printed.split()
    )
    if words == ["--help"]:
        assert all(f"\n  {name} " in printed for name in COMMANDS)

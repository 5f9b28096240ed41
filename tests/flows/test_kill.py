"""kill -9 at seeded moments. For the full count: FLEXCLEAR_KILLS=30 pytest tests/flows/test_kill.py"""

import os
import random
import shutil
import signal
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest
from support.long_markets import assert_same, column, results, stretch_ramp
from support.times import QUARTER

import flexclear
from flexclear.flows import clearing

pytestmark = pytest.mark.slow
KILLABLE = Path(__file__).parents[1] / "support" / "killable.py"
KILLS = int(os.environ.get("FLEXCLEAR_KILLS", "2"))
FIRST = datetime(2024, 1, 31, 23, 15, tzinfo=UTC)  # the span crosses the end of a day and of a month
END = FIRST + 6 * QUARTER


def killed_copies(folder, words, env):
    """Gives the folder of an undisturbed run, and then those of runs that were killed."""

    def attempt(moment):
        copy = shutil.copytree(folder, folder.with_name(f"killed-at-{moment}"))
        command = [sys.executable, KILLABLE, str(moment), words[0], copy, *words[1:]]
        return copy, subprocess.run(command, env=env, capture_output=True, text=True)

    copy, done = attempt(0)
    assert done.returncode == 0, done.stderr
    yield copy
    events = done.stdout.splitlines()[-1].split()
    # Half fall beside a rename, where the lake changes for its readers.
    renames = {index + after for index, event in enumerate(events) if event == "os.rename" for after in (1, 2)}
    draw = random.Random(5)
    moments = draw.sample(sorted(renames), min(KILLS // 2, len(renames)))
    moments += draw.sample(sorted(set(range(1, len(events) + 1)) - renames), KILLS - len(moments))
    for moment in moments:
        copy, done = attempt(moment)
        assert done.returncode == -signal.SIGKILL, done.stderr
        yield copy


@pytest.fixture
def folder(hand_market):
    return stretch_ramp(hand_market("ramp"), FIRST, 6)


def test_a_killed_backfill_resumes_to_the_same_results(folder, prefect_server):
    copies = killed_copies(folder, ["backfill", "--from", FIRST.isoformat(), "--to", END.isoformat()], prefect_server)
    expected = results(next(copies))
    assert len(expected["runs"]) == 6
    for copy in copies:
        left = results(copy)
        for name in ("dispatch", "prices", "settlement", "voltages"):
            assert len(left[name]) == expected[name].start.isin(left["runs"].start).sum()
        flexclear.open(copy).backfill(FIRST, END)
        assert_same(results(copy), expected)
        assert column(copy, "select count(*) from runs_history") == [6]


def test_a_killed_compaction_changes_no_answer(folder, prefect_server, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(clearing, "COMMIT_SECONDS", 0)
        patch.setattr(clearing, "compact_days", lambda *_: None)
        patch.setattr("flexclear.tasks.steps.compact_label", lambda *_: None)
        flexclear.open(folder).backfill(FIRST, END)
        flexclear.open(folder).backfill(FIRST, FIRST + 2 * QUARTER, force=True)
    expected = results(folder)
    for copy in killed_copies(folder, ["compact"], prefect_server):
        assert_same(results(copy), expected)
        flexclear.open(copy).compact()
        assert_same(results(copy), expected)
        assert column(copy, "select count(*) from runs_history") == [8]
        assert len(list(copy.glob("lake/results/embedded-4/*"))) == 2
        assert not list(copy.glob("lake/.scratch/*/*"))

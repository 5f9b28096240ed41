"""What makes a backfill clear an interval again."""

import pytest
from support.cleared import clear, configured
from support.times import TEN

from flexclear.data_lake.config.settings import load_settings
from flexclear.tasks.intake.ingest import ingest
from flexclear.tasks.release import source_digest
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.options import run_options


def is_kept(folder):
    options = run_options(folder, label="study")
    clearer = IntervalClearer(options, ingest(folder, options.settings, span=None).snapshot)
    return clearer.is_unchanged(TEN, clearer.assemble(TEN))


def test_the_digest_follows_the_code_and_not_its_place_or_line_endings(tmp_path):
    def digest_of(place, text):
        (tmp_path / place / "room").mkdir(parents=True)
        (tmp_path / place / "room" / "model.py").write_bytes(text)
        return source_digest(tmp_path / place)

    assert digest_of("here", b"a = 1\n") == digest_of("there", b"a = 1\r\n") != digest_of("later", b"a = 2\n")


def test_other_code_of_the_same_version_clears_again(ingested_market, monkeypatch):
    folder = clear(ingested_market("ramp"), label="study")
    assert is_kept(configured(folder, name="renamed", deadline_seconds=99))
    monkeypatch.setattr("flexclear.tasks.run.interval_clearer.release_digest", lambda: "other")
    assert not is_kept(folder)


@pytest.mark.parametrize("key", [{"scarcity_price_cap": 5}, {"energy_settlement": "redispatch"}])
def test_a_setting_of_the_ledger_clears_again(ingested_market, key):
    assert not is_kept(configured(clear(ingested_market("ramp"), label="study"), **key))


def test_other_code_of_the_same_version_reads_the_files_again(ingested_market, monkeypatch):
    folder = ingested_market("overload")
    settings = load_settings(folder)
    before = ingest(folder, settings, span=None).snapshot
    assert ingest(folder, settings, span=None).snapshot == before
    monkeypatch.setattr("flexclear.tasks.intake.ingest.release_digest", lambda: "other")
    assert ingest(folder, settings, span=None).snapshot != before

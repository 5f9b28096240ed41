"""Small markets on which the first release was wrong. Each one's expected.toml says why, and what is right."""

import shutil
import tomllib
from pathlib import Path

import pytest
from support.cleared import clear

import flexclear
from flexclear.data_lake.config.settings import load_settings
from flexclear.data_lake.times import parse_time
from flexclear.tasks.delivery.accounts import update_accounts

CASES = Path(__file__).parent / "markets" / "known_answers"


def clearings():
    for place, folder in enumerate(sorted(CASES.iterdir())):
        marks = pytest.mark.slow if place % 8 else ()
        expected = tomllib.loads((folder / "expected.toml").read_text(encoding="utf-8"))["clearing"]
        for number, clearing in enumerate(expected):
            yield pytest.param(folder, clearing, id=folder.name + f"-{number + 1}" * bool(number), marks=marks)


@pytest.mark.parametrize(("case", "expected"), list(clearings()))
def test_the_right_values(tmp_path, case, expected):
    folder = shutil.copytree(case, tmp_path / "market")
    rules = folder / "market.toml"
    rules.write_text(f"{expected.get('settings', '')}\n{rules.read_text()}")
    first = parse_time(expected.get("at") or expected["from"], "UTC")
    intervals = (parse_time(expected["to"], "UTC") - first) // load_settings(folder).interval if "to" in expected else 1
    clear(folder, first, intervals, model=expected.get("model"), look_ahead=expected.get("look_ahead"))
    market = flexclear.open(folder)
    assert update_accounts(folder, load_settings(folder), market.query("SELECT label FROM runs")["label"][0]) == []
    assert market.query("SELECT DISTINCT status FROM runs")["status"].tolist() == ["optimal"]
    for query, *values, tolerance in expected["checks"]:
        values = values[0] if values and isinstance(values[0], list) else values
        assert market.query(query).iloc[:, 0].astype(float).tolist() == pytest.approx(values, abs=tolerance), query

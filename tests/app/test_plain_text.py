"""Whatever a provider is called, it is only ever text."""

import csv
from pathlib import Path

import openpyxl
import pytest
from support.browser import choose, opened, traces
from support.cleared import add_bids, clear, configured, rewrite

from flexclear.data_lake.store.lake import Lake
from flexclear.report import write_report

SCRIPT, FORMULA, SQL = "</script><script>alert(1)</script>", "=SUM(A1)", "'; drop table settlement; --"
NAMES = (SCRIPT, FORMULA, SQL, "[bold red]x[/]", "{{ 7 * 7 }}", "../../up", "Mühle 風")
TAG = "<img src=x onerror=alert(2)>"
DAY = ("--from", "2026-03-02", "--to", "2026-03-02")


@pytest.fixture(scope="module")
def folder(copy_market, tmp_path_factory):
    folder = copy_market("congestion", tmp_path_factory.mktemp("names"))
    add_bids(folder, *(f"{name},{name},2,turn_down,1,8" for name in NAMES), f"{TAG},{SCRIPT},99,turn_down,1,8")
    for file in ("market.toml", "bids.csv", "more.csv"):
        rewrite(folder / file, *(('"town"', f'"{TAG}"') if file == "market.toml" else (",town,", f",{TAG},")))
    rewrite(folder / "market.toml", '"congestion"', f'"{SCRIPT}"')
    return clear(clear(configured(folder, currency="<b>%{x}")), label=TAG, model="common")


@pytest.mark.slow
def test_in_the_page(folder):
    with opened(write_report(folder)) as page:
        assert page.inner_text("h1") == SCRIPT
        assert set(page.locator("#payments-0 tbody th.name").all_inner_texts()) == {*NAMES, "Mill", TAG}
        assert page.inner_text("#rejected-0 tbody th") == TAG
        assert page.text_content('.view [data-chart="prices"] .ytitle') == "<b>%{x}/MWh"
        assert (
            f"{TAG[:23]}…" in page.locator('[data-chart="transmission"]:visible .annotation-text').all_text_contents()
        )
        choose(page, "#label", label=TAG)
        choose(page, ".network", label=TAG)
        assert TAG in page.inner_text(".prices-hint:visible")
        assert traces(page, "bought")["TSO turn-down"]["y"] == [-10 - len(NAMES)]
        assert (page.locator("img").count(), page.locator("script").count()) == (0, 3)


@pytest.mark.slow
def test_in_the_spreadsheets(folder, cli):
    for file in ("all.xlsx", "all.csv"):
        assert cli("settle", folder, *DAY, "--out", folder / file).status == 0
    cells = [cell for sheet in openpyxl.load_workbook(folder / "all.xlsx") for row in sheet for cell in row]
    assert {cell.value for cell in cells} >= set(NAMES)
    assert {cell.data_type for cell in cells if isinstance(cell.value, str)} == {"s"}
    with (folder / "all.csv").open(encoding="utf-8-sig", newline="") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert cells >= {*NAMES, f"'{FORMULA}"} - {FORMULA}
    assert FORMULA not in cells


@pytest.mark.slow
@pytest.mark.parametrize("name", [SCRIPT, FORMULA, SQL, "[bold red]x[/]", "../../up"])
def test_in_the_terminal_the_queries_and_file_names(folder, cli, name):
    assert f'Bid "{name}" of {name}, ' in cli("explain", folder, "--bid", name, "--provider", name).out
    done = cli("settle", folder, *DAY, "--party", name)
    assert done.out.splitlines()[-1].split("  ")[1] == name
    assert Path(done.err.splitlines()[-1].partition(" to ")[2]).parent == folder / "statements"
    paid = Lake(folder).query("SELECT amount FROM settlement WHERE label = 'live' AND payee = ?", [name])
    assert paid["amount"].tolist() == [2.0]

"""Headless Chromium, for the tests of the report."""

import shutil
from contextlib import contextmanager

import pytest

IDLE = "body[aria-busy=false]"


@contextmanager
def opened(report, width=1280):
    """The page, drawn. On leaving, it must have logged no error, raised no dialog and asked for nothing but itself."""
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if found is None:
        pytest.skip("chromium is not on the PATH")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver, driver.chromium.launch(executable_path=found) as browser:
        page, faults = browser.new_page(viewport={"width": width, "height": 900}, offline=True), []
        page.set_default_timeout(60_000)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda request: request.url != report.as_uri() and faults.append(request.url))
        page.goto(report.as_uri())
        page.wait_for_selector(IDLE)
        yield page
        assert faults == []


def choose(page, selector, **option):
    page.select_option(f"{selector}:visible", **option)
    page.wait_for_selector(IDLE)


def traces(page, chart):
    """The named traces of a chart that is shown."""
    found = page.locator(f'[data-chart="{chart}"]:visible').evaluate("element => element.data")
    return {trace["name"]: trace for trace in found if "name" in trace}

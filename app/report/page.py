"""Gathers the report's parts into one file."""

import os
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup

from flexclear.data_lake.errors import InputError
from flexclear.data_lake.times import Time, parse_end, parse_span, parse_time
from flexclear.published import Published
from flexclear.report import figures
from flexclear.report.attention import attention
from flexclear.report.energy import level_series
from flexclear.report.orders import order_lists
from flexclear.report.scope import Scope
from flexclear.report.series import chart_data
from flexclear.report.summary import ITEMS, ROWS_SHOWN, side_by_side, summary
from flexclear.tasks.run.finality import is_provisional
from flexclear.tasks.run.options import LIVE
from flexclear.tasks.window.label_history import LabelHistory
from flexclear.terminal.limit_words import checked_linearly, percent
from flexclear.terminal.printing import count, plain

REPORT = "report.html"
ORDER_LINES = 100_000  # listed over all labels
BUS_STATES = 400_000  # over all labels, for feeders and again for transmission: a month for 138 buses
_SCRIPTS = ("charts.js", "feeder.js", "orders.js", "legibility.js", "transmission.js", "page.js")


def write_report(
    folder: str | os.PathLike[str],
    path: str | os.PathLike[str] | None = None,
    *,
    start: Time | None = None,
    end: Time | None = None,
    labels: Sequence[str] | None = None,
) -> Path:
    """Writes the page, by default to FOLDER/report.html and of all that has been cleared."""
    market = Published(folder)
    target = Path(path) if path is not None else market.folder / REPORT
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so its name must end in .html, which {target.name} does not.")
    for provider in market.settings.providers:
        if target.resolve().is_relative_to((market.folder / provider.path).resolve()):
            raise InputError(
                f"{target} is in a provider's folder, and the report tells of all of them. Give another --out."
            )
    return write_page(market, target, scopes_of(market, start, end, [labels] if isinstance(labels, str) else labels))


def write_page(market: Published, target: Path, scopes: list[Scope], remark: str = "") -> Path:
    views = [_view(scope) for scope in scopes]
    page = _templates(market.timezone).get_template("page.html")
    text = page.render(
        name=market.settings.name,
        timezone=market.timezone,
        views=views,
        comparison=side_by_side(scopes) if len(scopes) > 1 else None,
        data=[
            chart_data(scope, BUS_STATES // len(scopes))
            | {"orders": order_lists(scope, ORDER_LINES // len(scopes))}
            | {"levels": level_series(scope, view["energy"][:ROWS_SHOWN])}
            for scope, view in zip(scopes, views, strict=True)
        ],
        written=datetime.now(UTC),
        version=version("flexclear"),
        remark=remark,
        rows_shown=ROWS_SHOWN,
        items=ITEMS,
        style=Markup(_asset("page.css")),
        plotly=Markup((files("plotly") / "package_data" / "plotly.min.js").read_text("utf-8")),
        script=Markup("\n".join(map(_asset, _SCRIPTS))),
    )
    with market.writing(target) as staged:
        staged.write_text(text, encoding="utf-8")
    return target


def scopes_of(market: Published, start: Time | None, end: Time | None, labels: Sequence[str] | None) -> list[Scope]:
    """In the order asked for. Else the live results come first, and then the market's own model."""
    settings, timezone = market.settings, market.timezone
    for label in labels or ():
        market.require(label)
    own = f"{settings.model}-{settings.look_ahead}"
    wanted = list(dict.fromkeys(labels or sorted(market.labels(), key=lambda one: (one != LIVE, one != own, one))))
    if start is not None and end is not None:
        parse_span(start, end, timezone)
    runs = market.rows(
        """SELECT * FROM runs WHERE list_contains($labels, label)
        AND ($start::TIMESTAMPTZ IS NULL OR start >= $start) AND ($end::TIMESTAMPTZ IS NULL OR start < $end)
        ORDER BY label, start""",
        labels=wanted,
        start=None if start is None else parse_time(start, timezone),
        end=None if end is None else parse_end(end, timezone),
    )
    found = {label: list(rows) for label, rows in groupby(runs, key=lambda run: run["label"])}
    history = LabelHistory(market.lake, LIVE)
    for run in runs:
        run["provisional"] = is_provisional(history, run)
    if empty := [label for label in wanted if label not in found and (labels or not found)]:
        raise market.nothing_in_span(empty[0])
    return [Scope(market, label, found[label]) for label in wanted if label in found]


def _view(scope: Scope) -> dict[str, Any]:
    view = summary(scope)
    return view | {"attention": attention(scope, view), "start": scope.runs[0]["start"], "end": scope.end}


def _asset(name: str) -> str:
    return (files("flexclear.report") / name).read_text("utf-8")


def _templates(timezone: str) -> Environment:
    def shown(value: object) -> object:
        return plain(value) if type(value) is str else figures.NOTHING if value is None else value

    templates = Environment(
        loader=FunctionLoader(_asset),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=shown,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    templates.filters |= {
        "amount": figures.amount,
        "headline": figures.headline_amount,
        "quantity": figures.quantity,
        "fixed": figures.fixed,
        "local": partial(figures.local_time, timezone=timezone),
        "of": count,
        "percent": percent,
        "checked_linearly": checked_linearly,
    }
    return templates

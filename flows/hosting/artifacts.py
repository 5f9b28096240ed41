"""Leaves an interval's result in Prefect, for its UI."""

from datetime import datetime

from prefect import get_run_logger
from prefect.artifacts import create_table_artifact

from flexclear.data_lake.times import show_time
from flexclear.tasks.run.interval_clearer import IntervalClearer

_OF_THE_RUN = (
    *("status", "secure", "physics", "tso_cost", "dso_cost", "margin_cost"),
    *("shed_mw", "degraded_reason", "fallback", "late"),
)
_OF_A_PURCHASE = ("buyer", "provider", "bid_id", "network", "bus", "direction", "mw", "price")


def publish_interval(clearer: IntervalClearer, start: datetime) -> None:
    """One table for the run, and one for what was bought."""
    run = clearer.history.run(start)
    assert run is not None
    when = show_time(start, clearer.options.settings.timezone)
    bought = [{name: row[name] for name in _OF_A_PURCHASE} for row in clearer.history.rows("activations", start)]
    summary = {"market": clearer.options.settings.name, "label": run["label"], "start": when}
    try:
        create_table_artifact([summary | {name: run[name] for name in _OF_THE_RUN}], "flexclear-result", f"At {when}")
        if bought:
            create_table_artifact(bought, "flexclear-activations", f"Bought for {when}")
    except Exception as error:  # the result is already in the lake, and must not be reported as failed
        get_run_logger().warning("The result's artifact could not be made: %s", error)

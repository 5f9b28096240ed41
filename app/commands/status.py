from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from flexclear.commands.options import Folder

if TYPE_CHECKING:
    from flexclear.data_lake.config.settings import Settings
    from flexclear.health import Status

SHOWN = 5


def command(
    folder: Folder,
    hours: Annotated[float, typer.Option("--hours", metavar="N", help="How far back to look.")] = 24,
) -> None:
    """Show how the live market is doing. Exits with 1 if it needs attention."""
    from flexclear.data_lake.config.settings import load_settings
    from flexclear.data_lake.times import show_time
    from flexclear.market import Market
    from flexclear.terminal.printing import count, say

    settings, status = load_settings(folder), Market(folder).status(hours)
    zone = settings.timezone
    say(f"{settings.name}: {'OK' if status.healthy else 'NEEDS ATTENTION'}", "bold")
    lines = [*_runs(status, settings, hours), *_orders(status, zone)]
    if status.damage:
        lines += [f"Lake: {count(len(status.damage), 'damaged file')}", *_listed(list(map(str, status.damage)))]
    for line in lines:
        say(line)
    say(f"Next run: due at {show_time(status.next_gate, zone)}, for {show_time(status.next_interval, zone)}")
    if not status.healthy:
        raise typer.Exit(1)


def _runs(status: Status, settings: Settings, hours: float) -> Iterator[str]:
    from flexclear.data_lake.times import show_time
    from flexclear.terminal.printing import count
    from flexclear.terminal.summary import one_line

    zone, step = settings.timezone, settings.interval
    if status.last:
        yield f"Last interval: {one_line(status.last, zone, transmission=bool(settings.transmission))}"
    elif not status.damage:
        final = " for good" if status.provisional else ""
        yield f"No live interval has been cleared{final}. Start the market with `flexclear serve`."
    if status.provisional:
        yield (
            f"Not counted: {count(len(status.provisional), 'provisional interval')}, cleared before the gate closure. "
            f"The first is {show_time(status.provisional[0], zone)}."
        )
    if status.last or status.gaps:
        yield f"Gaps: {len(status.gaps) or 'none'}"
        yield from _listed(
            [
                f"{show_time(first, zone)} to {show_time(last + step, zone)}: "
                f"{count((last - first) // step + 1, 'interval')} with no result"
                for first, last in status.gaps
            ]
        )
        yield (
            f"In the last {hours:g} hours: {len(status.degraded)} degraded, {status.insecure} not secure, "
            f"{status.late} cleared after the fact"
        )
        yield from _listed([f"{show_time(run['start'], zone)}: {run['degraded_reason']}" for run in status.degraded])
        yield from _listed([f"{show_time(start, zone)} is not secure: {why}" for start, why in status.insecure_because])


def _orders(status: Status, zone: str) -> Iterator[str]:
    from flexclear.data_lake.times import show_time

    if status.refused:
        yield f"Orders refused: {len(status.refused)}"
        yield from _listed(
            [
                f'{show_time(row["start"], zone)}: {row["provider"]} refused {row["mw"]:g} MW of bid "{row["bid_id"]}" '
                f"in order {row['order_id']}" + (f": {row['response_reason']}" if row["response_reason"] else "")
                for row in status.refused
            ]
        )
    if status.unsent:
        yield f"Orders that could not be sent: {len(status.unsent)}"
        yield from _listed(
            [
                f"{show_time(row['start'], zone)}: order {row['order_id']} to {row['provider']}"
                f"{' is in its folder, but was not posted' if row['sent_at'] else ''}: {row['error']}"
                for row in status.unsent
            ]
        )


def _listed(items: Sequence[str]) -> Iterator[str]:
    """The latest few, a line each."""
    if len(items) > SHOWN:
        yield f"  … {len(items) - SHOWN:,} more, and:"
    yield from (f"  {' '.join(item.splitlines())}" for item in items[-SHOWN:])

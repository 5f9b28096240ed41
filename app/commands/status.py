from typing import Annotated

import typer

from flexclear.commands.options import Folder

SHOWN = 5


def command(
    folder: Folder,
    hours: Annotated[float, typer.Option("--hours", metavar="N", help="How far back to look.")] = 24,
) -> None:
    """Show how the live market is doing. Exits with 1 if an interval is overdue or the latest is degraded."""
    from flexclear.data_lake.config.settings import load_settings
    from flexclear.data_lake.times import show_time
    from flexclear.market import Market
    from flexclear.terminal.printing import count, say
    from flexclear.terminal.summary import one_line

    settings, status = load_settings(folder), Market(folder).status(hours)
    zone = settings.timezone
    say(f"{settings.name}: {'OK' if status.healthy else 'NEEDS ATTENTION'}", "bold")
    if status.last is None:
        say("No live interval has been cleared. Start the market with `flexclear serve`.")
    else:
        say(f"Last interval: {one_line(status.last, zone)}")
        say(f"Gaps: {len(status.gaps) or 'none'}")
        for first, last in status.gaps[-SHOWN:]:
            missing = count((last - first) // settings.interval + 1, "interval")
            say(f"  {show_time(first, zone)} to {show_time(last + settings.interval, zone)}: {missing} with no result")
        say(
            f"In the last {hours:g} hours: {len(status.degraded)} degraded, {status.insecure} not secure, "
            f"{status.late} cleared after the fact"
        )
        for run in status.degraded[-SHOWN:]:
            say(f"  {show_time(run['start'], zone)}: {' '.join(run['degraded_reason'].splitlines())}")
    say(f"Next run: due at {show_time(status.next_gate, zone)}, for {show_time(status.next_interval, zone)}")
    if not status.healthy:
        raise typer.Exit(1)

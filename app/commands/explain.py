"""flexclear explain"""

from typing import Annotated

from typer import Option

from flexclear.commands.options import Folder, Label


def command(
    folder: Folder,
    bid: Annotated[str, Option("--bid", metavar="ID", help="The bid's bid_id.")],
    at: Annotated[
        str | None, Option("--at", metavar="TIME", help="A time in the interval. By default its latest intervals.")
    ] = None,
    provider: Annotated[
        str | None, Option("--provider", metavar="NAME", help="Whose bid, where several use the same id.")
    ] = None,
    label: Label = "live",
) -> None:
    """Says why a bid was taken, in part or not at all."""
    from flexclear.accounts.explain import explain_bid
    from flexclear.data_lake.times import parse_time, show_time
    from flexclear.published import Published
    from flexclear.terminal import printing

    market = Published(folder)
    time = None if at is None else parse_time(at, market.timezone)
    account = explain_bid(market, bid, at=time, provider=provider, label=label)

    def say(text: str, style: str = "") -> None:
        printing.say(text.replace("\n", "\\n"), style)  # a line break in a name must not pass for a line of ours

    for index, one in enumerate(account.latest):
        if index:
            say("")
        when = show_time(one.start, market.timezone) if one.start else "no readable time"
        whose = f" of {one.provider}" if one.provider else ""
        say(f'Bid "{bid}"{whose}, {when}: {one.verdict}', "bold")
        for sentence in (f"Offered: {one.offer}.", *one.sentences) if one.offer else one.sentences:
            say(f"  {sentence}")
    if (total := account.verdicts.total()) > len(account.latest):
        tally = ", ".join(f"{number:,} {word}" for word, number in account.verdicts.most_common())
        say("")
        say(f"These are the latest {len(account.latest)} of {total:,} intervals: {tally}. Give --at for another.")

from flexclear.commands.options import Folder


def command(folder: Folder) -> None:
    """Merge the lake's files of finished days and months."""
    from flexclear.data_lake.store.bundles.merge import count_files
    from flexclear.data_lake.store.lake import Lake
    from flexclear.data_lake.store.parts import list_parts
    from flexclear.market import Market
    from flexclear.terminal import printing

    market, lake = Market(folder), Lake(folder)
    before = {label: len(list_parts(lake.path, label)) for label in lake.labels()}
    inputs = count_files(lake)
    market.compact()
    rows = [(label, parts, len(list_parts(lake.path, label))) for label, parts in before.items()]
    printing.print_table(("label", "parts before", "parts now"), rows)
    if (left := count_files(lake)) < inputs:
        printing.say(f"The inputs were in {inputs:,} files, and are now in {left:,}.")

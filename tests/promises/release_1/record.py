"""Writes down what release 1 reads from the stored lake, and the names that it offers. store.sh runs it."""

import gzip
import json
import subprocess
import sys

from promises.reading import RELEASE_1, columns_of, flags_in, parameters_of, rows_of

import flexclear
from flexclear.flows.clearing import backfill, run
from flexclear.flows.live import clear_live

COMMANDS = "demo init check run backfill serve status query compare settle explain report verify replay compact"


def printed(*words):
    return subprocess.run([sys.executable, "-m", "flexclear", *words], check=True, capture_output=True).stdout.decode()


market = flexclear.open(RELEASE_1 / "market")
answers = {"views": {}, "statements": {}, "verdicts": {}}
columns = columns_of(market.query)
for view, rows in rows_of(market.query, columns).items():
    answers["views"][view] = {"columns": columns[view], "rows": rows}
for label in market.query("SELECT DISTINCT label FROM runs ORDER BY label")["label"]:
    span = ("--from", "2026-03-02", "--to", "2026-03-02")
    answers["statements"][label] = printed("settle", market.folder, *span, "--label", label, "--csv")
for bid in market.query("SELECT DISTINCT bid_id FROM bids_history ORDER BY bid_id")["bid_id"]:
    answers["verdicts"][bid] = [[str(row.start), row.provider, row.verdict] for row in market.explain(bid).itertuples()]
(RELEASE_1 / "answers.json.gz").write_bytes(gzip.compress(json.dumps(answers).encode(), mtime=0))

functions = {
    f"flexclear.{name}": getattr(flexclear, name) for name in ("open", "Market", "read_bids", "read_forecasts")
}
functions |= {f"flexclear.Market.{name}": call for name, call in vars(flexclear.Market).items() if name[0] != "_"}
names = {
    "functions": {name: parameters_of(call) for name, call in functions.items()},
    "flows": {
        f"{flow.fn.__module__}.{flow.fn.__name__}": parameters_of(flow.fn) for flow in (clear_live, run, backfill)
    },
    "commands": {command: flags_in(printed(command, "--help")) for command in COMMANDS.split()},
}
for parameters in names["flows"].values():  # the docs do not offer `snapshot`
    parameters[:] = [parameter for parameter in parameters if parameter[0] != "snapshot"]
sections = (
    f'"{section}": {{\n' + ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in entries.items()) + "\n}"
    for section, entries in names.items()
)
(RELEASE_1 / "names.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")

"""What `serve` prints as things happen. The runs are processes of their own, so it learns of them from the lake."""

from collections import OrderedDict
from collections.abc import Hashable, Iterable
from datetime import UTC, datetime
from threading import Lock

from flexclear.data_lake.errors import Problem
from flexclear.data_lake.microseconds import micros
from flexclear.data_lake.schemas.table import Row
from flexclear.data_lake.store.input_store import Entry, InputStore
from flexclear.data_lake.store.lake import Lake
from flexclear.data_lake.store.parts import list_parts
from flexclear.data_lake.store.snapshot import Snapshot
from flexclear.data_lake.times import DAY, show_time
from flexclear.expectations.verdicts import left_out
from flexclear.flows.hosting.observer import Observer
from flexclear.tasks.intake.ingest import stored_problems
from flexclear.tasks.orders.book import OrderBook
from flexclear.tasks.orders.responses import inputs_stamp
from flexclear.tasks.run.options import RunOptions
from flexclear.tasks.window.label_history import LabelHistory
from flexclear.terminal import printing
from flexclear.terminal.summary import one_line, warnings_of

SHOWN = 200  # of the problems that are found at one time
REMEMBERED = 200_000


class News(Observer):
    """Any thread may tell it of problems. It prints each once, however many runs meet it."""

    def __init__(self, options: RunOptions) -> None:
        super().__init__()
        self._options, self._lake = options, Lake(options.folder)
        self._told: OrderedDict[int, None] = OrderedDict()
        self._lock = Lock()
        self._inputs_seen, self._entries = object(), set[Entry]()
        self._parts = set(list_parts(self._lake.path, options.label))
        self._began = self._printed_until = datetime.now(UTC)
        self._events, self._events_seen = OrderBook(self._lake).events, object()

    def warn(self, text: str) -> None:
        printing.warn(text)

    def warn_once(self, text: str) -> None:
        if self._new([text]):
            self.warn(text)

    def problems(self, problems: Iterable[Problem]) -> None:
        """A row may move in its file and still be the same."""
        self._tell({(problem.file, problem.message): problem for problem in problems})

    def print_inputs(self) -> None:
        if (stamp := inputs_stamp(self._lake)) != self._inputs_seen:
            store = InputStore(self._lake.path)
            entries = set(store.entries())
            self.problems(stored_problems(Snapshot(store, entries - self._entries), micros(datetime.now(UTC) - DAY)))
            self._inputs_seen, self._entries = stamp, entries

    def print_results(self) -> None:
        settings, label = self._options.settings, self._options.label
        parts = set(list_parts(self._lake.path, label))
        if not (fresh := parts - self._parts):
            return
        history = LabelHistory(self._lake, label)
        since, until = min(part.first for part in fresh), max(part.last for part in fresh) + settings.interval
        for run in sorted(history.table("runs", since, until).to_pylist(), key=lambda run: run["cleared_at"]):
            if run["cleared_at"] > self._printed_until:
                self._printed_until = run["cleared_at"]
                cause = history.rows("provenance", run["start"])[0]["again_because"]
                transmission = settings.transmission is not None
                printing.say(one_line(run, settings.timezone, transmission=transmission, again_because=cause))
                for text in warnings_of(history, run):
                    self.warn(text)
                # A standing bid may be left out of every interval, with other figures in its reason each time.
                self._tell(
                    {
                        (row["file"], row["provider"], row["bid_id"]): _left_out(row)
                        for row in history.rows("window_rejections", run["start"])
                    }
                )
        self._parts = parts

    def print_orders(self) -> None:
        since = datetime.now(UTC) - DAY
        if (stamp := self._events.stamp(since)) == self._events_seen:
            return
        for event in self._events.read(since).to_pylist():
            if event["event"] in ("written", "refused") and event["at"] > self._began:
                when = show_time(event["start"], self._options.settings.timezone)
                order = f"order {event['order_id']}, version {event['version']}"
                if not self._new([(order, event["event"], event["bid_id"])]):
                    continue
                if event["event"] == "written":
                    printing.say(f"{when}  {event['provider']} was sent {order}")
                else:
                    self.warn(f'{when}: {event["provider"]} refused bid "{event["bid_id"]}" in {order}.')
        self._events_seen = stamp

    def _tell(self, problems: dict[Hashable, Problem]) -> None:
        new = self._new(problems)
        for key in new[:SHOWN]:
            self.warn_once(str(problems[key]))
        if len(new) > SHOWN:
            printing.note(f"  … and {len(new) - SHOWN:,} more. See `flexclear check`, and the view rejected_bids.")

    def _new(self, keys: Iterable[Hashable]) -> list[Hashable]:
        """Those that were not told before. The one that has not come up for longest is forgotten first."""
        new = []
        with self._lock:
            for key in keys:
                if hash(key) not in self._told:
                    new.append(key)
                self._told[hash(key)] = None
                self._told.move_to_end(hash(key))
                if len(self._told) > REMEMBERED:
                    self._told.popitem(last=False)
        return new


def _left_out(bid: Row) -> Problem:
    return left_out(bid["reason"], bid["bid_id"], bid["file"], bid["row"], "window")

"""A program that publishes an interval and sends its orders, and is killed at each of its writes in turn.

    python -m support.killed_orders MARKET START SNAPSHOT SCRATCH

For each n, SCRATCH/n is a copy of the market whose first attempt was killed at its nth step, and whose second ran
to the end. SCRATCH/n-killed is how the first left the providers' folders. A step is just before or after a rename.
"""

import os
import shutil
import signal
import sys
import traceback
from datetime import datetime
from itertools import count
from pathlib import Path

from flexclear.tasks.orders.desk import OrderDesk
from flexclear.tasks.run.interval_clearer import IntervalClearer
from flexclear.tasks.run.options import run_options


def publish(folder, start, snapshot):
    options = run_options(folder, live=True)
    clearer, desk = IntervalClearer(options, snapshot), OrderDesk(folder, options.settings, print)
    if not clearer.is_final(start):
        assembled = clearer.assemble(start)
        clearer.settle(start, assembled, clearer.solve(start, assembled))
        clearer.history.commit()
    desk.issue()
    desk.post()
    desk.finish_posting()


def die_at(step):
    steps = count()

    def fatal(real):
        def rename(*arguments, **options):
            for act in (lambda: real(*arguments, **options), lambda: None):
                if next(steps) == step:
                    os.kill(os.getpid(), signal.SIGKILL)
                act()

        return rename

    os.replace, os.rename = fatal(os.replace), fatal(os.rename)


def in_a_child(work):
    """Its exit status. A fork spares each attempt the imports."""
    if not (child := os.fork()):
        try:
            work()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def main(market, start, snapshot, scratch):
    for step in count():
        folder = shutil.copytree(market, scratch / str(step))
        status = in_a_child(lambda: (die_at(step), publish(folder, start, snapshot)))  # noqa: B023
        shutil.copytree(folder / "providers", scratch / f"{step}-killed")
        if status != -signal.SIGKILL:
            return status
        if status := in_a_child(lambda: publish(folder, start, snapshot)):  # noqa: B023
            return status


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), datetime.fromisoformat(sys.argv[2]), int(sys.argv[3]), Path(sys.argv[4])))

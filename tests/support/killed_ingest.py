"""Run as a script: for each step of an ingestion, copies a market and has the ingestion of the copy killed there."""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

from flexclear.data_lake.config.settings import load_settings
from flexclear.tasks.audit.check import check_market
from flexclear.tasks.intake.ingest import ingest


def die_at(step):
    steps, fsync = itertools.count(), os.fsync

    def mortal(descriptor):
        if next(steps) == step:
            os.kill(os.getpid(), signal.SIGKILL)
        fsync(descriptor)

    os.fsync = mortal  # called before and after each rename


if __name__ == "__main__":
    check_market(sys.argv[1])  # loads the libraries once, for all the children
    for step in itertools.count():
        copy = Path(shutil.copytree(sys.argv[1], Path(sys.argv[2]) / str(step)))
        if not os.fork():
            die_at(step)
            ingest(copy, load_settings(copy), span=None)
            os._exit(0)
        if not os.WIFSIGNALED(os.wait()[1]):
            break

"""Runs a command, and kills it with SIGKILL at its Nth change to the lake. With N = 0 it lists the changes."""

import os
import signal
import sys

from flexclear.cli import execute
from flexclear.flows import clearing

CHANGES = {"os.rename", "os.mkdir", "os.remove", "os.rmdir", "open"}
moment, seen = int(sys.argv[1]), []


def watch(event, arguments):
    if event in CHANGES and f"{os.sep}lake{os.sep}" in str(arguments[0]):
        seen.append(event)
        if len(seen) == moment:
            os.kill(os.getpid(), signal.SIGKILL)


clearing.COMMIT_SECONDS = 0  # a commit for every window, whatever the machine's speed
sys.addaudithook(watch)
status = execute(sys.argv[2:])
print(*seen)
sys.exit(status)

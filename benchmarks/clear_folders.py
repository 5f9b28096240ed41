"""Clears the first window of each market folder, and prints how it went. Release 1 can run it too."""

import json
import sys
from datetime import timedelta
from pathlib import Path

from flexclear.examples.study import START

try:
    from flexclear.data_lake.config.settings import load_settings
    from flexclear.models.clearing.clear import clear
    from flexclear.tasks.intake.ingest import ingest
    from flexclear.tasks.window.assemble import WindowSource
except ModuleNotFoundError:  # release 1
    from flexclear.data_lake.settings import load_settings
    from flexclear.models.clearing import clear
    from flexclear.tasks.assemble import WindowSource
    from flexclear.tasks.ingest import ingest

deadline_seconds, *folders = sys.argv[1:]
for number, folder in enumerate(map(Path, folders)):
    settings = load_settings(folder)
    snapshot = ingest(folder, settings, span=(START, START + timedelta(days=1))).snapshot
    window = WindowSource(folder, settings, snapshot).window(START, settings.look_ahead).window
    if number == 0:
        clear(window, model="common")  # loads what is loaded on first use
    one = clear(window, deadline_seconds=float(deadline_seconds))
    first = [own for own in one.rounds if own.ac_round == 1][-1]
    print("cleared", json.dumps([one.seconds, one.status, one.objective, first.lower_bound, first.upper_bound]))

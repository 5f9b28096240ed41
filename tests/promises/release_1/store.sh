#!/bin/sh
# How market/lake was stored. It is a record: a lake stored by a later release would prove nothing.
# Usage: store.sh BIN, where BIN holds the flexclear and python of release 1 (commit d7dd96d).
set -eu
bin=$(realpath "$1")
cd "$(dirname "$0")"
rm -rf market/lake
flexclear() { "$bin/flexclear" "$@" > /dev/null; }

# The mill's first offer is replaced below, so that the inputs have a history and the statement a correction.
sed -i 's/,3,80$/,3,90/' market/bids/standing.csv
for time in 01T23:00 01T23:15 01T23:30 01T23:45; do flexclear run market --at "2026-03-${time}Z"; done
sed -i 's/,3,90$/,3,80/' market/bids/standing.csv
flexclear run market --at 2026-03-01T23:45Z --force
flexclear backfill market --from 2026-03-01T23:00Z --to 2026-03-02T00:30Z --model exogenous
flexclear backfill market --from 2026-03-01T23:30Z --to 2026-03-02T00:00Z
flexclear backfill market --from 2026-03-01T23:30Z --to 2026-03-02T00:00Z --model common --look-ahead 1 --label "Trial 1"
flexclear compact market

# These stay as loose parts.
flexclear run market --at 2026-03-02T00:00Z
flexclear run market --at 2026-03-02T00:15Z
flexclear verify market

rm -rf market/lake/.locks market/lake/.scratch market/lake/inputs/.lock
PYTHONPATH=../.. "$bin/python" record.py

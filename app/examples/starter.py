"""A small market to edit. Its rows hold for decades, so it clears whenever it is run."""

from datetime import UTC, datetime, timedelta

from flexclear.examples.draft import ALWAYS, Draft

_SETTINGS = """\
# A market to edit. Paths are relative to this file.
#   flexclear check .    reads and validates everything
#   flexclear run .      clears the next interval
name = "Riverside"
timezone = "UTC"             # of every time that is written without an offset
interval_minutes = 15
look_ahead = 4               # intervals in a window; only the first is binding
gate_closure_minutes = 15    # a window sees the rows issued at least this long before it
currency = "EUR"
value_of_lost_load = 10000   # per MWh
model = "embedded"           # or exogenous, sequential, common
pricing = "pay_as_bid"       # or pay_as_clear
compensate_dso = true        # the TSO pays a DSO any rise in its bill that it causes
# confidence = 0.95          # that limits hold despite forecast error; needs actuals under [sources]

[transmission]
grid = "transmission.m"      # MATPOWER (.m, .mat) or pandapower (.json, .xlsx)
physics = "ac"               # or linear: no losses, and voltages are only estimated
# contingencies = "all"      # the outages to withstand, or a list such as ["1-2", "2-3"]
# post_outage_rating = 1.3   # times a branch's rating, after an outage

[[feeder]]                   # one such table for each feeder
name = "town"
grid = "town.m"
pcc_bus = 3                  # the transmission bus that it hangs from
# head_voltage_pu = 1.02            # default: the grid file's
# voltage_limits_pu = [0.95, 1.05]  # default: the grid file's

[sources]                    # each a file, a glob or a URL, or a list of them
# A row holds from start to end. With no end, it holds for one interval.
forecasts = "forecasts.csv"
# turn_down is less demand or more generation; turn_up is the opposite.
bids = "bids.csv"
generators = "generators.csv"
# branches = "branches.csv"  # ratings, outages and switching
# energy = "energy.csv"      # how much a battery can give and take, in MWh
# actuals = "actuals.csv"    # measurements, in the forecasts' columns
"""

_TRANSMISSION = """\
function mpc = transmission
% Three buses. Branch 1-3 limits how much of G1's cheap power reaches bus 3.
mpc.version = '2';
mpc.baseMVA = 100;

%  bus_i type  Pd  Qd  Gs  Bs area  Vm  Va baseKV zone Vmax Vmin
mpc.bus = [
       1    3   0   0   0   0    1   1   0    110    1  1.1  0.9;
       2    2 100  20   0   0    1   1   0    110    1  1.1  0.9;
       3    1   0   0   0   0    1   1   0    110    1  1.1  0.9;
];

%    bus   Pg  Qg Qmax Qmin    Vg mBase status Pmax Pmin
mpc.gen = [
       1    0   0   80  -80  1.02   100      1  200    0;
       2    0   0   80  -80  1.02   100      1  100    0;
];

%   fbus tbus     r     x  b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
       1    2  0.01  0.10  0   120     0     0     0     0      1   -360    360;
       1    3  0.01  0.10  0    35     0     0     0     0      1   -360    360;
       2    3  0.01  0.10  0    60     0     0     0     0      1   -360    360;
];

%  model startup shutdown n price constant
mpc.gencost = [
       2       0        0 2    40        0;
       2       0        0 2    70        0;
];
"""

_FEEDER = """\
function mpc = town
% A 20 kV feeder. Branch 2-3 cannot carry all of the load at bus 3.
mpc.version = '2';
mpc.baseMVA = 100;

%  bus_i type  Pd  Qd  Gs  Bs area  Vm  Va baseKV zone Vmax Vmin
mpc.bus = [
       1    3   0   0   0   0    1   1   0     20    1 1.05 0.95;
       2    1   6 1.5   0   0    1   1   0     20    1 1.05 0.95;
       3    1   9 2.0   0   0    1   1   0     20    1 1.05 0.95;
       4    1   3 0.5   0   0    1   1   0     20    1 1.05 0.95;
];

%    bus   Pg  Qg Qmax Qmin    Vg mBase status Pmax Pmin
mpc.gen = [
       1    0   0  999 -999  1.02   100      1  999 -999;
];

%   fbus tbus     r     x  b rateA rateB rateC ratio angle status angmin angmax
mpc.branch = [
       1    2  0.04  0.08  0    25     0     0     0     0      1   -360    360;
       2    3  0.10  0.12  0     8     0     0     0     0      1   -360    360;
       2    4  0.15  0.15  0     6     0     0     0     0      1   -360    360;
];
"""

_FORECASTS = f"""\
start,end,network,bus,kind,p_mw
{ALWAYS},transmission,2,load,100
{ALWAYS},town,2,load,6
{ALWAYS},town,3,load,9
{ALWAYS},town,4,wind,2
"""

_BIDS = f"""\
bid_id,start,end,provider,network,bus,kind,direction,quantity_mw,price
mill,{ALWAYS},Mill,town,3,dr,turn_down,2.5,120
depot,{ALWAYS},Depot,town,2,battery,turn_down,2,80
turbine,{ALWAYS},Hill Wind,town,4,wind,turn_up,2,15
"""

_GENERATORS = """\
generator,ramp_up_mw_per_h,ramp_down_mw_per_h
G1,120,120
G2,60,60
"""


def starter() -> Draft:
    texts = {
        "transmission.m": _TRANSMISSION,
        "town.m": _FEEDER,
        "forecasts.csv": _FORECASTS,
        "bids.csv": _BIDS,
        "generators.csv": _GENERATORS,
        "market.toml": _SETTINGS,
    }
    start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) + timedelta(hours=1)
    return Draft({name: text.encode() for name, text in texts.items()}, start, start + timedelta(hours=1))

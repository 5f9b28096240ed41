"""The paper's findings, each as a test of a case's figures. No verdict is written by hand."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from .measured import Measured
from .published import HOURS, MULTI, PURCHASES, RUNS, SINGLE, Published, Run
from .voltage_trial import BUSES

HOLDS, IN_PART, FAILS = "holds", "in part", "does not hold"
MODELS = ("exogenous", "embedded")
SOME_MONEY, SOME_MW = 1.0, 0.005  # smaller differences are the AC check's

# The parts of a finding, each true or false here, and the figures that say so.
Evidence = tuple[Sequence[bool], str]


@dataclass(frozen=True)
class Finding:
    claim: str
    test: Callable[[Published, Measured], Evidence]
    why: str = ""  # shown if the finding holds in some case
    why_not: str = ""  # and if it falls short in some case
    cases: tuple[str, ...] = ("I", "II", "III")
    quoted: bool = False  # its figures are shown even where it holds


def verdict(parts: Sequence[bool]) -> str:
    return HOLDS if all(parts) else IN_PART if any(parts) else FAILS


def hours(flags: Iterable[bool]) -> str:
    chosen = [str(hour + 1) for hour, flag in zip(HOURS, flags, strict=True) if flag]
    if len(chosen) in (0, len(HOURS)):
        return "every hour" if chosen else "no hour"
    return f"hour {chosen[0]}" if len(chosen) == 1 else f"hours {', '.join(chosen[:-1])} and {chosen[-1]}"


def numbers(element: str) -> list[int]:
    """The key that puts buses, and branches, in order."""
    return [int(bus) for bus in element.split("-")]


def _saving(ours: Measured, of: Run, against: Run, column: str = "total_cost") -> float:
    return float(ours.totals[column][against] - ours.totals[column][of])


def _saves(paper: Published, ours: Measured, of: Run, against: Run) -> str:
    saving, in_lost_load = _saving(ours, of, against), _saving(ours, of, against, "lost_load_cost")
    if abs(saving) <= SOME_MONEY:
        return "makes no difference"
    text = f"saves {saving:,.0f}" if saving > 0 else f"costs {-saving:,.0f} more"
    text += f" ({abs(saving) / ours.totals['total_cost'][against]:.2%}"
    if None not in (*paper.cost[of], *paper.cost[against]):
        text += f", where the paper saves {1 - paper.total[of] / paper.total[against]:.2%}"
    text += ")"
    if abs(in_lost_load) > SOME_MONEY:
        text += f", with {abs(in_lost_load):,.0f} {'less' if in_lost_load > 0 else 'more'} in lost load"
    return text


def looking_ahead_pays(paper: Published, ours: Measured) -> Evidence:
    pairs = {model: ((model, MULTI), (model, SINGLE)) for model in MODELS}
    text = "; ".join(f"under the {model} design it {_saves(paper, ours, *pair)}" for model, pair in pairs.items())
    return [_saving(ours, *pair) > SOME_MONEY for pair in pairs.values()], text


def cheaper_in_every_hour(paper: Published, ours: Measured) -> Evidence:
    parts, texts = [], []
    for model in MODELS:
        served = [mw <= SOME_MW for mw in ours.lost_mw[model, SINGLE]]
        gain = [a - b for a, b in zip(ours.tso_cost[model, SINGLE], ours.tso_cost[model, MULTI], strict=True)]
        cheaper, dearer = ([served[t] and way * gain[t] > SOME_MONEY for t in HOURS] for way in (1, -1))
        parts += [cheaper[t] for t in HOURS if served[t]]
        figures = f"it is cheaper in {hours(cheaper)} and dearer in {hours(dearer)}"
        texts.append(
            f"under the {model} design {figures if any(served) else 'something is shed or spilled in every hour'}"
        )
    return parts, "; ".join(texts)


def only_looking_ahead_serves_the_load(paper: Published, ours: Measured) -> Evidence:
    lost = {run: [mw > SOME_MW for mw in ours.lost_mw[run]] for run in RUNS}
    texts = [
        f"{model} with look-ahead {n} sheds or spills in {hours(lost[model, n])}"
        for model, n in RUNS
        if any(lost[model, n])
    ]
    return [any(lost[run]) == (None in paper.cost[run]) for run in RUNS], "; ".join(
        texts
    ) or "nothing is shed or spilled"


def embedding_pays(paper: Published, ours: Measured) -> Evidence:
    pairs = {length: (("embedded", length), ("exogenous", length)) for length in (SINGLE, MULTI)}
    text = "; ".join(f"with look-ahead {length} it {_saves(paper, ours, *pair)}" for length, pair in pairs.items())
    rise = -_saving(ours, *pairs[MULTI], "dso_cost")
    if abs(rise) > SOME_MONEY:
        text += f". With look-ahead {MULTI} the DSOs then pay {abs(rise):,.0f} {'more' if rise > 0 else 'less'}"
    return [_saving(ours, *pair) > SOME_MONEY for pair in pairs.values()], text


def looking_ahead_matters_more(paper: Published, ours: Measured) -> Evidence:
    pair = (("exogenous", MULTI), ("embedded", SINGLE))
    return [_saving(ours, *pair) > SOME_MONEY], f"it {_saves(paper, ours, *pair)}"


def branch_is_relieved(paper: Published, ours: Measured) -> Evidence:
    key = ("transmission", "congestion")
    before, after = ([paper.branch in hour for hour in stage[key]] for stage in (ours.before, ours.after))
    text = f"branch {paper.branch} is overloaded before clearing in {hours(before)}, and after it in {hours(after)}"
    return [was and not still for was, still in zip(before, after, strict=True)], text


def _named_and_cured(paper: Published, ours: Measured, problem: str, noun: str) -> Evidence:
    """A part for each bus or branch in each hour that the paper's table names it."""
    named, before, after = paper.named(problem), ours.before["feeder", problem], ours.after["feeder", problem]
    parts = [element in before[t] and not after[t] for t in HOURS for element in named[t]]
    missed = [named[t] - set(before[t]) for t in HOURS]
    text = f"{sum(parts)} of the table's {len(parts)} entries are found and cured"
    for element in sorted(set().union(*missed), key=numbers):
        text += f"; {noun} {element} is within limits in {hours(element in hour for hour in missed)}"
    if any(after):
        text += f"; a problem is left in {hours(map(bool, after))}"
    return parts, text


def named_branches_are_cured(paper: Published, ours: Measured) -> Evidence:
    return _named_and_cured(paper, ours, "congestion", "branch")


def named_voltages_are_cured(paper: Published, ours: Measured) -> Evidence:
    return _named_and_cured(paper, ours, "voltage", "bus")


def transmission_voltage_is_cured(paper: Published, ours: Measured) -> Evidence:
    before, after = (list(map(bool, stage["transmission", "voltage"])) for stage in (ours.before, ours.after))
    text = f"a transmission voltage is out of limits before clearing in {hours(before)}, after it in {hours(after)}"
    return [any(before) and not any(after)], text


def transmission_voltage_is_cured_in_ac(paper: Published, ours: Measured) -> Evidence:
    """A part for each bus and hour: in some trial it is too low, and the hour ends secure."""
    cured = {
        bus: [any(trial.too_low[bus][t] and trial.secure[t] for trial in ours.trials) for t in HOURS] for bus in BUSES
    }
    lifts = [
        trial.after_pu[bus][t] - trial.before_pu[bus][t]
        for trial in ours.trials
        for bus in BUSES
        for t in HOURS
        if trial.secure[t]
    ]
    text = ", and ".join(f"bus {bus} is cured without shedding in {hours(flags)}" for bus, flags in cured.items())
    text += f". The most that clearing lifts either bus without shedding is {max(lifts, default=0):.4f} pu"
    return [flag for flags in cured.values() for flag in flags], text


def same_directions(paper: Published, ours: Measured) -> Evidence:
    bought = {key: [mw > SOME_MW for mw in ours.bought_mw[key]] for key in PURCHASES}
    texts = [
        f"the {buyer.upper()} buys {way.replace('_', '-')} in {hours(flags)}"
        for (buyer, way), flags in bought.items()
        if any(flags)
    ]
    parts = [any(bought[key]) == any(paper.bought_mw[key]) for key in PURCHASES]
    return parts, "; ".join(texts) or "nothing is bought"


def dso_buys_both_ways(paper: Published, ours: Measured) -> Evidence:
    both = [min(ours.bought_mw["dso", way][t] for way in ("turn_up", "turn_down")) > SOME_MW for t in HOURS]
    return [any(both)], f"it does so in {hours(both)}"


def dso_buys_the_most(paper: Published, ours: Measured) -> Evidence:
    way = "turn_up" if any(paper.bought_mw["tso", "turn_up"]) else "turn_down"
    tso, dso = (sum(ours.bought_mw[buyer, way]) for buyer in ("tso", "dso"))
    offered, alone = sum(ours.offered_mw[way]), sum(ours.dso_alone_mw[way])
    text = (
        f"of {offered:.1f} MWh of {way.replace('_', '-')} on offer, the TSO buys {tso:.1f} and the DSO {dso:.1f}, "
        f"where the paper's buy {sum(paper.bought_mw['tso', way]):.1f} and {sum(paper.bought_mw['dso', way]):.1f}. "
        f"Alone the DSO would buy {alone:.1f}"
    )
    return [dso > tso, tso + dso > offered / 2], text


def turn_down_comes_first(paper: Published, ours: Measured) -> Evidence:
    def used_up(bought: Mapping[tuple[str, str], list[float]]) -> list[bool]:
        taken = [bought["tso", "turn_down"][t] + bought["dso", "turn_down"][t] for t in HOURS]
        return [0 < ours.offered_mw["turn_down"][t] <= taken[t] + SOME_MW for t in HOURS]

    text = (
        f"all turn-down is bought in {hours(used_up(ours.bought_mw))}, and the reserve runs in "
        f"{hours(mw > SOME_MW for mw in ours.reserve_mw)}. Under the sequential design all is bought in "
        f"{hours(used_up(ours.sequential_mw))}"
    )
    return used_up(ours.bought_mw), text


FINDINGS = (
    Finding(
        "Looking ahead lowers the total cost",
        looking_ahead_pays,
        why="A window that sees the peak starts the slow units towards it in time.",
        why_not="Only ramp limits make one hour matter to the next. Where they cause no shedding there is little to "
        "save, and a small change in what is spilled can outweigh it.",
    ),
    Finding(
        "Looking ahead is cheaper in every hour that has a solution",
        cheaper_in_every_hour,
        why_not="Looking ahead pays early to save later, so the hours of ramping up are dearer. From one starting "
        "point the embedded design with look-ahead 1 has the least possible cost in the first hour, since that is all "
        "it minimises. The paper's first hours are cheaper when looking ahead, which cannot happen if both start "
        "from the same dispatch.",
        cases=("I", "II"),
    ),
    Finding(
        "Only Cases I and III have infeasible hours, and only without looking ahead",
        only_looking_ahead_serves_the_load,
        why="The ramp limits are ours, so this shows that the mechanism works, and not how often it would matter.",
        why_not="Where the paper has an infeasible hour, flexclear sheds or spills the least that it can. The "
        "reserve's ramp limit was chosen to bring this about. The exogenous design can fail whatever its look-ahead. "
        "Its TSO may not buy the share that it expects the DSO to take, so where the DSO takes less, nobody buys that "
        "relief. The paper reports that design's plan, and our figures are what then happens.",
    ),
    Finding(
        "The embedded design costs less than the exogenous one",
        embedding_pays,
        why="The exogenous TSO may not buy the share of each bid that it expects the DSO to take, and must redispatch "
        "when the DSO does otherwise. The size of the gain follows from how far off the fixed shares are.",
        why_not="The embedded TSO minimises its own cost, window by window. Nothing makes that the least for both "
        "operators over a span.",
    ),
    Finding(
        "The exogenous design with look-ahead beats the embedded one without",
        looking_ahead_matters_more,
        why="Not seeing the peak costs more here than misjudging the DSO.",
        why_not="Where looking ahead avoids no lost load, it saves less than misjudging the DSO costs.",
    ),
    Finding(
        "One transmission branch is congested in every hour, and is relieved",
        branch_is_relieved,
        why="The branch's rating was chosen to bring the congestion about.",
        why_not="The branch's rating is ours, since the paper gives none.",
    ),
    Finding(
        "The feeder's branches in Tables VI to VIII are overloaded, and are relieved",
        named_branches_are_cured,
        why="Their ratings are worked out from the hours that the tables name, and AC power flow checks the cure.",
        why_not="In Case III, branches 2-3 and 3-4 have no rating. Table I's plants send power out through them, and "
        "Table XI's purchases would add to it, so those purchases cannot be the cure for an overload there.",
    ),
    Finding(
        "The feeder's buses in Tables VI to VIII have voltage problems, and are cured",
        named_voltages_are_cured,
        why_not="The paper gives no voltage limits. With the same limits at every bus, its tables cannot be complete: "
        "Table VI has buses 15 and 17 without 16, and Table VIII has bus 24 without 25, whose plant lifts it higher.",
    ),
    Finding(
        "Turn-down cures the transmission voltages at buses 107 and 112",
        transmission_voltage_is_cured,
        why_not="With linear physics bids cannot cure a transmission voltage, whatever the data. In the paper's own "
        "transmission model, (2), voltages follow reactive power alone, and a bid moves only active power. All that is "
        "left is a small change in its feeder's reactive losses. Here both buses also have condensers that hold them.",
        cases=("III",),
    ),
    Finding(
        'The same, with `physics = "ac"`',
        transmission_voltage_is_cured_in_ac,
        why="In AC, active power moves voltages too: see [the trials](#case-iii-in-ac).",
        why_not="In AC, active power moves voltages too, but the feeder is small beside the grid around it. With the "
        "grid as it is, neither bus has a problem. In [the trials](#case-iii-in-ac) that make one, turn-down cures it "
        "only if the limit is within the little that it can lift the voltage. Beyond that, load is shed.",
        cases=("III",),
        quoted=True,
    ),
    Finding(
        "Each operator buys in the directions of the paper's Tables IX to XI",
        same_directions,
        why="The cases were built to have these situations.",
        why_not="A DSO buys nothing where the TSO's purchases already bring its feeder within limits.",
    ),
    Finding(
        "The DSO buys both ways at once in some hours",
        dso_buys_both_ways,
        why="One part of the feeder has too much generation, and another too much load.",
        why_not="A DSO buys nothing where the TSO's purchases already bring that part of its feeder within limits.",
        cases=("III",),
    ),
    Finding(
        "Most of the flexibility on offer is bought, and the DSO buys more than the TSO",
        dso_buys_the_most,
        why_not="How much a DSO needs follows from its feeder's ratings and voltage limits, which the paper does not "
        "give. What the TSO buys goes the way that the DSO needs, and the DSO buys only the rest.",
        why="Case II's plants offer what Table X buys, so no more can be bought. Its DSO needs nearly all of that "
        "because Baran and Wu's feeder can carry so little within its voltage limits.",
        cases=("I", "II"),
        quoted=True,
    ),
    Finding(
        "All turn-down is used, and the reserve covers the rest",
        turn_down_comes_first,
        why="Turn-down is cheaper than the reserve.",
        why_not="Turn-down is cheaper than the reserve, and than energy. But an embedded TSO that buys it all leaves "
        "the DSO nothing to cure, and so pays for what the DSO would have bought. It does that only where energy is "
        "dear enough. Table IX, where the DSO buys its need and the TSO all the rest, is the sequential design's "
        "outcome here. Nor can the 20% rise call for the reserve: with these loads it is less than the turn-down on "
        "offer. Our reserve runs for the peak of the whole system.",
        cases=("I",),
    ),
)

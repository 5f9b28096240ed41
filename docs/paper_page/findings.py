"""The paper's findings, each as a test of a case's figures. No verdict is written by hand."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from .measured import Measured
from .published import HOURS, MULTI, PURCHASES, RUNS, SINGLE, Published, Run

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


def verdict(parts: Sequence[bool]) -> str:
    return HOLDS if all(parts) else IN_PART if any(parts) else FAILS


def _hours(flags: Iterable[bool]) -> str:
    chosen = [str(hour + 1) for hour, flag in zip(HOURS, flags, strict=True) if flag]
    if len(chosen) in (0, len(HOURS)):
        return "every hour" if chosen else "no hour"
    return f"hour {chosen[0]}" if len(chosen) == 1 else f"hours {', '.join(chosen[:-1])} and {chosen[-1]}"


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
        figures = f"it is cheaper in {_hours(cheaper)} and dearer in {_hours(dearer)}"
        texts.append(
            f"under the {model} design {figures if any(served) else 'something is shed or spilled in every hour'}"
        )
    return parts, "; ".join(texts)


def only_looking_ahead_serves_the_load(paper: Published, ours: Measured) -> Evidence:
    lost = {run: [mw > SOME_MW for mw in ours.lost_mw[run]] for run in RUNS}
    texts = [
        f"{model} with look-ahead {n} sheds or spills in {_hours(lost[model, n])}"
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
    text = f"branch {paper.branch} is overloaded before clearing in {_hours(before)}, and after it in {_hours(after)}"
    return [was and not still for was, still in zip(before, after, strict=True)], text


def feeder_is_cured(paper: Published, ours: Measured) -> Evidence:
    voltage, congestion = (list(map(bool, ours.before["feeder", kind])) for kind in ("voltage", "congestion"))
    left = [bool(ours.after["feeder", "voltage"][t] or ours.after["feeder", "congestion"][t]) for t in HOURS]
    text = (
        f"before clearing {paper.feeder} has voltage problems in {_hours(voltage)} and overloads in "
        f"{_hours(congestion)}; after it, a problem is left in {_hours(left)}"
    )
    return [any(voltage) and not any(left), any(congestion) and not any(left)], text


def transmission_voltage_is_cured(paper: Published, ours: Measured) -> Evidence:
    before, after = (list(map(bool, stage["transmission", "voltage"])) for stage in (ours.before, ours.after))
    text = f"a transmission voltage is out of limits before clearing in {_hours(before)}, after it in {_hours(after)}"
    return [any(before) and not any(after)], text


def same_directions(paper: Published, ours: Measured) -> Evidence:
    bought = {key: [mw > SOME_MW for mw in ours.bought_mw[key]] for key in PURCHASES}
    texts = [
        f"the {buyer.upper()} buys {way.replace('_', '-')} in {_hours(flags)}"
        for (buyer, way), flags in bought.items()
        if any(flags)
    ]
    parts = [any(bought[key]) == any(paper.bought_mw[key]) for key in PURCHASES]
    return parts, "; ".join(texts) or "nothing is bought"


def dso_buys_both_ways(paper: Published, ours: Measured) -> Evidence:
    both = [min(ours.bought_mw["dso", way][t] for way in ("turn_up", "turn_down")) > SOME_MW for t in HOURS]
    return [any(both)], f"it does so in {_hours(both)}"


def dso_buys_the_most(paper: Published, ours: Measured) -> Evidence:
    way = "turn_up" if any(paper.bought_mw["tso", "turn_up"]) else "turn_down"
    tso, dso = (sum(ours.bought_mw[buyer, way]) for buyer in ("tso", "dso"))
    offered, published = sum(ours.offered_mw[way]), sum(paper.bought_mw["dso", way])
    alone, paid = (ours.totals[f"{name}:{paper.feeder}"]["embedded", MULTI] for name in ("dso_alone_cost", "dso_cost"))
    text = (
        f"of {offered:.0f} MWh of {way.replace('_', '-')} on offer, the TSO buys {tso:.1f} and the DSO {dso:.1f}, "
        f"where the paper's DSO buys {published:.1f}. Alone the DSO would pay {alone:,.0f}, and beside the TSO it "
        f"pays {paid:,.0f}"
    )
    return [dso > tso, tso + dso > offered / 2], text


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
        why="Where the paper has an infeasible hour, flexclear sheds or spills the least that it can. The ramp limits "
        "were chosen to bring this about, so it shows that the mechanism works, and not how often it would matter.",
        why_not="The exogenous design can fail whatever its look-ahead. Its TSO may not buy the share that it expects "
        "the DSO to take, so where the DSO takes less, nobody buys that relief. The paper reports that design's plan, "
        "and our figures are what then happens.",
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
        "The feeder has both voltage problems and overloads, and they are cured",
        feeder_is_cured,
        why="The cure is checked by AC power flow. The buses and branches differ from the paper's, since the feeder's "
        "ratings and loads are ours.",
        why_not="The feeder's ratings and loads are ours, since the paper gives none.",
    ),
    Finding(
        "Turn-down cures the transmission voltages at buses 107 and 112",
        transmission_voltage_is_cured,
        why_not="Bids cannot cure a transmission voltage, whatever the data. In the paper's own transmission model, "
        "(2), voltages follow reactive power alone, and a bid moves only active power. All that is left is a small "
        "change in its feeder's reactive losses. flexclear reports a transmission voltage beyond its limits, and buys "
        "nothing for it.",
        cases=("III",),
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
        why_not="How much a DSO needs follows from its feeder's ratings and loads, which the paper does not give, and "
        "ours were not fitted to its quantities. The TSO's purchases also go the way that the DSO needs, and the DSO "
        "buys only the rest.",
        cases=("I", "II"),
    ),
)

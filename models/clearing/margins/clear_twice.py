"""Clears a window with margins for forecast error: first plainly, which shows what is near a limit, and then again."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from flexclear.models.clearing.ac_loop import AcLoop, CheckedSolution
from flexclear.models.clearing.conclude import conclude
from flexclear.models.clearing.designs import Design
from flexclear.models.clearing.margins.sizes import Margins, kept_margins, resized, size_margins, within_reach
from flexclear.models.market.results import Clearing, SolverError
from flexclear.models.market.window import Window
from flexclear.models.methods.registry import new_method
from flexclear.models.solver.context import Deadline, SolveContext

_FEEDER_SHARES = (1.0, 0.5, 0.0)  # of what their margins need beyond the room that the plain clearing left
_SHED_SHARE = 1e-3  # two linearisations differ by this much in what they shed
_SHED_MW = 1e-5
_WITHOUT = "The window was cleared without its margins for forecast error"
_TOO_SMALL = "The margins in transmission are smaller than this dispatch needs"
_PENALISED = "The prices and the objective may include the penalty on a margin in transmission that gave way"


@dataclass(frozen=True, eq=False)
class Cleared:
    window: Window  # with the margins that it was cleared with
    checked: CheckedSolution
    clearing: Clearing


def clear_with_margins(window: Window, design: Design, method: str, context: SolveContext) -> Cleared:
    """A window with no `errors` is cleared once. All solves share the context's deadline."""

    def solved(window: Window, context: SolveContext = context) -> Cleared:
        checked = AcLoop(window, design, new_method(method), context).run()
        return Cleared(window, checked, conclude(checked, design, context))

    if window.errors is None:
        return solved(window)
    # A hard window must not spend all its time on proving a clearing that will be thrown away.
    halfway = Deadline((time.time() + context.deadline.at) / 2)
    final = plain = solved(window, replace(context, deadline=halfway))
    hurried = halfway.passed
    margins, notes = size_margins(plain.checked, window.errors)
    if hurried or not all(one.already_kept for one in margins.values()):
        final, note = _tightened(window, margins, plain, solved, context)
        notes += filter(None, [note])
        if final.window is not window:
            if larger := resized(margins, final.checked, window.errors):
                margins |= larger
                final, note = _again(final, larger, solved, context, _TOO_SMALL)
                notes += filter(None, [note])
            if cut := within_reach(margins, final.checked):
                final, note = _again(final, cut, solved, context, _PENALISED)
                notes += filter(None, [note])
    if hurried:
        final = _unfinished(final)
    rows = tuple(kept_margins(margins, final.checked))
    if short := [one for one in rows if one.kept < one.margin]:
        more = f" and {len(short) - 1:,} more" if len(short) > 1 else ""
        notes.append(
            f'The margin for forecast error gave way at {short[0].element} of "{short[0].network}"{more}. '
            "See the view margins."
        )
    cost = _cost(final.clearing) - _cost(plain.clearing) if margins else None
    clearing = replace(final.clearing, margins=rows, margin_cost=cost, notes=(*final.clearing.notes, *notes))
    return replace(final, clearing=clearing)


def _tightened(
    window: Window, margins: Margins, plain: Cleared, solved: Callable[[Window], Cleared], context: SolveContext
) -> tuple[Cleared, str | None]:
    """The first clearing with margins that is as safe as the plain one; or else that one. And what to say of it.

    Each network's margins give way before it sheds. But a feeder's can still leave transmission short.
    """
    for attempt, tightened in enumerate(_attempts(window, margins)):
        if context.deadline.passed:
            return _unfinished(plain), f"{_WITHOUT}: the deadline came first."
        try:
            found = solved(tightened)
        except SolverError as error:
            return _unfinished(plain), f"{_WITHOUT}, because: {error}"
        if _as_safe(found.clearing, plain.clearing):
            return found, "The feeders' margins were cut, since in full they did harm elsewhere." if attempt else None
    return plain, f"{_WITHOUT}: with them it shed more, or passed a limit."


def _again(
    last: Cleared, changed: Margins, solved: Callable[[Window], Cleared], context: SolveContext, otherwise: str
) -> tuple[Cleared, str | None]:
    """With other margins in transmission; or else the last clearing, and what is then wrong with it."""
    if context.deadline.passed:
        return _unfinished(last), f"{otherwise}: the deadline came first."
    periods = list(last.window.periods)
    for place, own in changed.items():
        period = periods[place.period]
        periods[place.period] = replace(period, transmission=replace(period.transmission, margins=own.amounts(1.0)))
    try:
        found = solved(replace(last.window, periods=tuple(periods)))
    except SolverError as error:
        return _unfinished(last), f"{otherwise}, because: {error}"
    if found.clearing.status != "optimal" and last.clearing.status == "optimal":
        return _unfinished(last), f"{otherwise}: a further clearing did not finish."
    if not _as_safe(found.clearing, last.clearing):
        return last, f"{otherwise}: a further clearing shed more, or passed a limit."
    return found, None


def _unfinished(cleared: Cleared) -> Cleared:
    """So that a backfill clears it again."""
    return replace(cleared, clearing=replace(cleared.clearing, status="time_limit"))


def _attempts(window: Window, margins: Margins) -> Iterator[Window]:
    in_feeders = any(not one.already_kept for place, one in margins.items() if place in window.feeders)
    for share in _FEEDER_SHARES if in_feeders else _FEEDER_SHARES[:1]:
        periods = []
        for t, period in enumerate(window.periods):
            above, *below = (margins.get(place) for place in window.places(t))
            feeders = tuple(
                replace(feeder, margins=own.amounts(share)) if own else feeder
                for feeder, own in zip(period.feeders, below, strict=True)
            )
            transmission = replace(period.transmission, margins=above.amounts(1.0) if above else ())
            periods.append(replace(period, transmission=transmission, feeders=feeders))
        yield replace(window, periods=tuple(periods))


def _as_safe(found: Clearing, plain: Clearing) -> bool:
    def passed(clearing: Clearing) -> set[tuple[str, str, str, str | None]]:
        return {(one.network, one.element, one.kind, one.outage) for one in clearing.violations if one.stage == "after"}

    shed, before = (
        np.array([sum(one.mw for one in period.shedding) for period in clearing.periods]) for clearing in (found, plain)
    )
    no_more_shed = (shed <= before * (1 + _SHED_SHARE) + _SHED_MW).all()
    return bool(no_more_shed) and passed(found) <= passed(plain) and found.secure >= plain.secure


def _cost(clearing: Clearing) -> float:
    return clearing.binding.tso_cost + clearing.binding.dso_cost

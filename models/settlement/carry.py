"""Keeps rounding from adding up on a provider's account.

Each line is rounded by itself, and what that drops is carried from interval to interval in order of time. Whenever it
passes half a cent, a line of `rounding` pays a cent or takes one back. The account is then right to half a cent after
every interval, and so to a cent over any span.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from decimal import ROUND_HALF_DOWN, Decimal
from math import fsum

from flexclear.models.settlement.ledger import CENT, Line, Party, denoised


class Carry:
    def __init__(self, owed: Mapping[str, Mapping[str, float]]) -> None:
        """`owed` is what rounding has so far kept from each provider, by the name of the buyer."""
        self.owed = defaultdict[str, dict[str, float]](dict, {name: dict(by) for name, by in owed.items()})

    def settle(self, lines: Sequence[Line], standing: Sequence[Line] | None = None) -> list[Line]:
        """The lines of `rounding` for an interval's lines between buyers and providers.

        If the interval's earlier ones are given as `standing`, they stay while the account is less than a cent out.
        A revised reading would otherwise move a cent in the statement of every later day.
        """
        buyers: dict[Party, set[Party]] = defaultdict(set)
        for line in lines:
            provider, buyer = self._post(line)
            buyers[provider].add(buyer)
        found = []
        for provider in sorted(buyers):
            owed = self.owed[provider.name]
            total = denoised(fsum(owed.values()))
            kept = [line for line in standing or () if line.payee == provider]
            if standing is not None and abs(total - sum(line.amount for line in kept)) < CENT:
                found += kept
            elif cents := total.quantize(CENT, ROUND_HALF_DOWN):
                found.append(Line(_furthest_out(buyers[provider], owed, cents), provider, "rounding", cents, 0.0))
        for line in found:
            self._post(line)
        return found

    def _post(self, line: Line) -> tuple[Party, Party]:
        receives = line.payee.role == "provider"
        provider, buyer = (line.payee, line.payer) if receives else (line.payer, line.payee)
        dropped, owed = line.exact - float(line.amount), self.owed[provider.name]
        owed[buyer.name] = owed.get(buyer.name, 0.0) + (dropped if receives else -dropped)
        return provider, buyer


def _furthest_out(buyers: set[Party], owed: Mapping[str, float], cents: Decimal) -> Party:
    """So that rounding does not add up against one buyer either."""
    return max(sorted(buyers), key=lambda buyer: owed[buyer.name] * float(cents))

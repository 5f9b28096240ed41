"""What one window knows of the activations before each of its intervals."""

from collections import defaultdict
from dataclasses import dataclass, field

from flexclear.data_lake.microseconds import instant
from flexclear.data_lake.schemas.bids import BidKey, Offer
from flexclear.tasks.window.bid_book import BidBook
from flexclear.tasks.window.label_history import History

PlantName = tuple[str, str, str]  # its provider, "resource" or "link", and the name


@dataclass(frozen=True)
class Past:
    """Times are microseconds. From `window_start` on, nothing is decided."""

    book: BidBook
    history: History
    window_start: int
    known_at: int
    _plants: dict[int, dict[PlantName, set[str]]] = field(default_factory=dict)

    def activated(self, start: int) -> set[BidKey]:
        """An interval that was never cleared has none. A bid whose order was refused was not activated."""
        if start >= self.window_start:
            return set()
        bought = {key for key, mw in (self.history.activations(instant(start)) or {}).items() if mw > 0}
        return bought and bought - self.history.ever_refused(instant(start))

    def directions(self, offer: Offer, start: int) -> set[str]:
        """Those in which the offer's plant was activated in an interval, or in which this window may yet do so."""
        if start not in self._plants:
            self._plants[start] = self._plants_at(start)
        names = _plant_names(offer.provider, offer.resource_name, offer.technical_link)
        return {direction for name in names for direction in self._plants[start].get(name, ())}

    def _plants_at(self, start: int) -> dict[PlantName, set[str]]:
        plants = defaultdict[PlantName, set[str]](set)
        if start >= self.window_start:
            for offer in self.book.standing(start, self.known_at).offers:
                for name in _plant_names(offer.provider, offer.resource_name, offer.technical_link):
                    plants[name].add(offer.direction)
        elif activated := self.activated(start):
            # From the results, since the file that held a bid may be gone.
            for row in self.history.rows("activations", instant(start)):
                if (row["provider"], row["bid_id"]) in activated:
                    for name in _plant_names(row["provider"], row["resource"] or row["bid_id"], row["technical_link"]):
                        plants[name].add(row["direction"])
        return plants


def _plant_names(provider: str, resource: str, link: str | None) -> list[PlantName]:
    return [(provider, "resource", resource), *([(provider, "link", link)] if link else [])]

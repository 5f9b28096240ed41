"""Work on blocks that can run anywhere: in turn, or through a mapper that the caller supplies."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from flexclear.models.market.window import Place
from flexclear.models.solver.block_cache import BlockCache

_WORTH_MAPPING = 16  # quick jobs; fewer take less time than their tasks would

J = TypeVar("J")
R = TypeVar("R")


@dataclass(frozen=True)
class JobNames:
    """What some jobs are, for whoever shows them."""

    step: str  # cut, linearise, study or price
    feeders: Sequence[str]  # one a job
    round: str | None = None  # of the method, for cuts


Mapper = Callable[[Callable[[Any], Any], Sequence[Any], JobNames], list[Any]]


def in_turn(function: Callable[[Any], Any], jobs: Sequence[Any], names: JobNames) -> list[Any]:
    return [function(job) for job in jobs]


@dataclass(frozen=True)
class JobRunner:
    mapper: Mapper = in_turn
    cache: BlockCache = field(default_factory=BlockCache)

    def run_cached(
        self, step: str, function: Callable[[J], R], jobs: Mapping[Place, J], key: Callable[[J], Hashable]
    ) -> dict[Place, R]:
        """A pure function of each job: cached where its key is known, and through the mapper if many are not."""
        keys = {place: (function, key(job)) for place, job in jobs.items()}
        missing = {keys[place]: place for place in jobs if keys[place] not in self.cache}
        if len(missing) >= _WORTH_MAPPING:
            results = self.map(step, function, {place: jobs[place] for place in missing.values()})
            for known_as, place in missing.items():
                self.cache.keep(known_as, results[place])
        return {place: self.cache.recall(keys[place], partial(function, job)) for place, job in jobs.items()}

    def map(
        self, step: str, function: Callable[[J], R], jobs: Mapping[Place, J], round: str | None = None
    ) -> dict[Place, R]:
        names = JobNames(step, [place.network for place in jobs], round)
        return dict(zip(jobs, self.mapper(function, list(jobs.values()), names), strict=True))

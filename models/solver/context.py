"""What every method works with: a deadline, a place to run its jobs, and a log of its bounds."""

import time
from dataclasses import dataclass, field
from math import inf

from flexclear.models.market.results import Round
from flexclear.models.solver.jobs import JobRunner


@dataclass(frozen=True)
class Deadline:
    at: float = inf  # a time.time()

    @property
    def passed(self) -> bool:
        return time.time() >= self.at


class RoundLog:
    """The bounds after each round. Rounds are counted afresh for each linearisation that is solved."""

    def __init__(self) -> None:
        self.rounds: list[Round] = []
        self.ac_round = 1
        self.number = 1  # of the round in progress
        self._started = time.time()

    def record(self, lower_bound: float, upper_bound: float) -> None:
        self.rounds.append(Round(self.ac_round, self.number, lower_bound, upper_bound, time.time() - self._started))
        self.number += 1

    def end_ac_round(self) -> None:
        self.ac_round, self.number = self.ac_round + 1, 1

    @property
    def current(self) -> str:
        """The round in progress, as the `rounds` view numbers it."""
        return f"round {self.number}" + (f" of AC round {self.ac_round}" if self.ac_round > 1 else "")


@dataclass(frozen=True)
class SolveContext:
    jobs: JobRunner = field(default_factory=JobRunner)
    deadline: Deadline = Deadline()
    log: RoundLog = field(default_factory=RoundLog)
    prove: bool = True  # False while the models may still change, and a long proof would be wasted

"""The flexible resources of the paper's Table I (doi:10.1109/TPWRS.2022.3219581)."""

from dataclasses import dataclass

from flexclear.models.market.window import Direction

FEEDER_A, FEEDER_B = "DSO_A", "DSO_B"
PCC_BUS = {FEEDER_A: 102, FEEDER_B: 109}


@dataclass(frozen=True)
class FlexibleResource:
    network: str
    name: str
    bus: int
    kind: str
    direction: Direction
    size_mw: float

    @property
    def provider(self) -> str:
        return f"{self.network.removeprefix('DSO_')}-{self.name}"

    @property
    def bid_id(self) -> str:
        """A battery bids both ways, and each way is a bid of its own."""
        return f"{self.provider}-{self.direction}" if self.kind == "battery" else self.provider


RESOURCES = (
    FlexibleResource(FEEDER_A, "DR1", 7, "dr", "turn_down", 0.2),
    FlexibleResource(FEEDER_A, "DR2", 8, "dr", "turn_down", 0.2),
    FlexibleResource(FEEDER_A, "DR3", 30, "dr", "turn_down", 0.2),
    FlexibleResource(FEEDER_A, "WT1", 7, "wind", "turn_up", 10.5),
    FlexibleResource(FEEDER_A, "PV1", 8, "pv", "turn_up", 9.0),
    FlexibleResource(FEEDER_A, "PV2", 24, "pv", "turn_up", 9.0),
    FlexibleResource(FEEDER_A, "WT2", 30, "wind", "turn_up", 9.0),
    FlexibleResource(FEEDER_A, "PV3", 32, "pv", "turn_up", 9.0),
    FlexibleResource(FEEDER_B, "BA1", 18, "battery", "turn_down", 5.0),
    FlexibleResource(FEEDER_B, "BA2", 22, "battery", "turn_down", 7.0),
    FlexibleResource(FEEDER_B, "DR1", 24, "dr", "turn_down", 1.52),
    FlexibleResource(FEEDER_B, "DR2", 25, "dr", "turn_down", 1.42),
    FlexibleResource(FEEDER_B, "DR3", 32, "dr", "turn_down", 0.8),
    FlexibleResource(FEEDER_B, "BA3", 33, "battery", "turn_down", 5.0),
    FlexibleResource(FEEDER_B, "PV1", 7, "pv", "turn_up", 9.0),
    FlexibleResource(FEEDER_B, "BA1", 18, "battery", "turn_up", 5.0),
    FlexibleResource(FEEDER_B, "BA2", 22, "battery", "turn_up", 7.0),
    FlexibleResource(FEEDER_B, "PV2", 24, "pv", "turn_up", 9.0),
    FlexibleResource(FEEDER_B, "PV3", 25, "pv", "turn_up", 9.0),
    FlexibleResource(FEEDER_B, "WT1", 32, "wind", "turn_up", 13.5),
    FlexibleResource(FEEDER_B, "BA3", 33, "battery", "turn_up", 5.0),
)

"""What the screen asks of one search, as constraints on its candidates."""

from dataclasses import dataclass

from droopflow.model.case import Case
from droopflow.model.grid import Floats, Grid, Points
from droopflow.physics.topology import Topology
from droopflow.safety.gains import Window
from droopflow.safety.losses import lost_columns, settle, settled_breaches

# Where not everything can hold, the nearest candidate should give up a loss and not a limit.
_LOSS_WEIGHT = 0.02


@dataclass(frozen=True)
class Terms:
    """The window of the gains, and the units whose loss must be survived. An unscreened search has none."""

    window: Window
    losses: tuple[str, ...] = ()
    swings: tuple[str, ...] = ()  # those of `losses` whose swing is simulated too
    caps_of: Case | None = None  # a plan whose curtailment may not be exceeded

    def loss_constraints(self, grid: Grid, topology: Topology, points: Points, count: int) -> list[Floats]:
        """Blocks of rows, with a column for each of the `count` points."""
        losses = [unit_id for unit_id in self.losses if unit_id in grid.case.unit_ids]
        if not losses:
            return []
        flows = settle(grid, topology, points.tiled(len(losses)), lost_columns(grid.case, losses, count))
        return [_LOSS_WEIGHT * settled_breaches(grid, topology, flows).reshape(-1, count)]

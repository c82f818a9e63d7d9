"""What a reconfiguration returns."""

from dataclasses import dataclass
from typing import Any

from droopflow.studies.common.result import StudyResult


@dataclass(frozen=True, kw_only=True)
class SeasonResult(StudyResult):
    """A front of configurations, whose metrics are expectations over the states."""

    droop: str
    exact: bool  # every configuration was evaluated
    configurations: int  # the radial ones that the network has
    states: int  # the admissible ones
    left_out_probability: float

    def to_dict(self) -> dict[str, Any]:
        """What `mgcc reconfigure --json` prints."""
        document = super().to_dict()
        for entry, plan in zip(
            (document["chosen"], *document["front"]), (self.chosen, *self.front), strict=True
        ):
            entry["operating_point_metrics"] = plan.flow.metrics
        own = ("droop", "exact", "configurations", "states", "left_out_probability")
        return document | {name: getattr(self, name) for name in own}

    @property
    def summary(self) -> str:
        """How certain the front is, and what it is based on."""
        count = self.configurations
        total = f"{count:,}" if count < 10**12 else f"about 10^{len(str(count)) - 1}"
        found = (
            f"The front is exact: all {total} radial configurations were evaluated"
            if self.exact
            else f"The front is not certified: {self.evaluations:,} of {total} configurations were tried"
        )
        states = "1 state" if self.states == 1 else f"{self.states:,} states"
        text = f"{found}, in {states}, with {self.droop} droop."
        if self.left_out_probability:
            text += f" States with a probability of {100 * self.left_out_probability:.3g} % lack generation"
            text += " and are left out."
        return text

"""One of a paper's problems."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from droopflow.studies.common.runner import Study


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """A study, what its paper prints, and what the median of our unscreened runs must not exceed."""

    name: str  # short, unique, and led by its study, such as "dispatch-fuel"
    description: str
    study: Callable[[], Study]
    printed: Mapping[str, float]
    at_most: Mapping[str, float]
    caps: Mapping[str, float] = field(default_factory=dict)
    budget: int | None = None  # the study's default if None
    # Where the paper's grid has no safe plan: the change that gives it one, and that study.
    screened_variant: tuple[str, Callable[[], Study]] | None = None

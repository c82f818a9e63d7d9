"""What the meters have taught the controller of one microgrid. It is learnt again after a restart."""

from dataclasses import dataclass
from datetime import datetime

from droopflow.control.correction import Correction
from droopflow.control.situation import Caution
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast


@dataclass(frozen=True)
class Lessons:
    """The `correction` was seen at `seen_at`, when the intervals up to `last_id` had been submitted."""

    correction: Correction | None = None
    seen_at: datetime | None = None
    last_id: int = 0
    caution: Caution | None = None

    def corrected(self, case: Case, forecast: Forecast, interval_id: int, start: datetime | None) -> Forecast:
        """A forecast that came after the error was seen is taken as it is: its maker may know of that."""
        if self.correction is None or self.seen_at is None or start is None or interval_id > self.last_id:
            return forecast
        return self.correction.applied(case, forecast, (start - self.seen_at).total_seconds())

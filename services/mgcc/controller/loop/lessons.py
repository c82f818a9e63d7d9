"""What the meters have taught the controller of one microgrid. It is learnt again after a restart."""

from dataclasses import dataclass
from datetime import datetime

from droopflow.control.correction import Correction
from droopflow.control.situation import Caution
from droopflow.model.case import Case
from droopflow.model.forecast import Forecast


@dataclass(frozen=True)
class Lessons:
    """The `correction` was seen at `seen_at`, in the forecast `forecast_id`, while `waiting_ids` waited."""

    correction: Correction | None = None
    seen_at: datetime | None = None
    forecast_id: int = 0
    waiting_ids: frozenset[int] = frozenset()
    caution: Caution | None = None

    def corrected(self, case: Case, forecast: Forecast, interval_id: int, start: datetime | None) -> Forecast:
        """A forecast that came after the error was seen is taken as it is: its maker may know of that."""
        if self.correction is None or self.seen_at is None or start is None:
            return forecast
        if interval_id == self.forecast_id:
            # Its own error does not fade, wherever a jump of the clock has left its start.
            return self.correction.applied(case, forecast)
        if interval_id not in self.waiting_ids:
            return forecast
        return self.correction.applied(case, forecast, (start - self.seen_at).total_seconds())

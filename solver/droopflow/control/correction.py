"""What the meters have shown to be wrong with a forecast, and what follows for it and the next ones."""

import math
from dataclasses import dataclass
from typing import Self

from droopflow.model.case import Case
from droopflow.model.forecast import Forecast, apply_forecast, with_load_times

# An error is taken to fade with this time constant.
_FADING_S = 2 * 3600.0
# Beyond the band, an error counts from this share of the load on. Less is the estimate's own noise.
_NOISE = 0.01


@dataclass(frozen=True)
class Correction:
    """The actual load over the forecast's, and each renewable's actual output less the forecast's."""

    load_factor: float
    output_kw: dict[str, float]

    @classmethod
    def between(cls, case: Case, forecast: Forecast, actual: Forecast) -> Self:
        """The error of a forecast."""
        expected, seen = apply_forecast(case, forecast), apply_forecast(case, actual)
        output_kw = {source.id: source.p_kw for source in expected.renewables}
        return cls(
            seen.load_kw / expected.load_kw if expected.load_kw > 0 else 1.0,
            {each.id: each.p_kw - output_kw[each.id] for each in seen.renewables if each.id in output_kw},
        )

    def applied(self, case: Case, forecast: Forecast, later_s: float = 0.0) -> Forecast:
        """A forecast that starts so long after the error was seen, with what is left of that."""
        share = math.exp(-max(later_s, 0.0) / _FADING_S)
        output_kw = {
            each.id: min(
                max(
                    forecast.renewable_kw.get(each.id, each.p_kw) + share * self.output_kw.get(each.id, 0.0),
                    0.0,
                ),
                each.rated_kw,
            )
            for each in case.renewables
        }
        corrected = with_load_times(case, forecast, 1 + share * (self.load_factor - 1))
        return corrected.model_copy(update={"renewable_kw": output_kw})


def leaves_band(case: Case, forecast: Forecast, actual: Forecast) -> bool:
    """Whether the load, or some renewable's output, is clearly outside the forecast's band."""
    expected, error = apply_forecast(case, forecast), Correction.between(case, forecast, actual)
    band, noise_kw = expected.error_band, _NOISE * expected.load_kw
    return abs(error.load_factor - 1) > band.load_pct / 100 + _NOISE or any(
        abs(error.output_kw.get(each.id, 0.0))
        > band.renewable_pct / 100 * each.p_kw + max(noise_kw, _NOISE * each.rated_kw)
        for each in expected.renewables
    )

"""A series as the paper's analyses see it: in log-volatility, about one level m."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamvol.analysis.calibration import TooLittleError, fit_expou
from streamvol.analysis.experiments import deconvolved, from_absolute_return
from streamvol.analysis.report.document import LeftOutError
from streamvol.analysis.sample import Sample
from streamvol.analysis.statistics import trailing_mean
from streamvol.data.bars import format_time
from streamvol.data.intervals import DAY, interval_length
from streamvol.engine.options.options import Options
from streamvol.files.params import Fit
from streamvol.model.forecast import SMOOTHING
from streamvol.model.models import Floats

LEAST_ESTIMATES = 200  # Ten in each of twenty bins.


class Subject:
    """Every estimate has the time-of-day pattern taken out, and is NaN where `sizes` is."""

    def __init__(self, sample: Sample, options: Options) -> None:
        self.sample, self.options, self.sizes = sample, options, sample.sizes
        self.times: NDArray[Any] = sample.results.rows["time"].astype("datetime64[us]")
        self.intraday = interval_length(sample.key.interval) < DAY
        self.count = int(np.isfinite(self.sizes).sum())
        # A learned m moves from bar to bar. Its last value is the paper's, from the whole series.
        self.m = float(sample.results.column("m")[-1])

        self.y_hat = self.log_volatility("sigma_hat")
        self.y_filter = self.log_volatility("filter_sigma")
        self.y_smooth = self.smoothed(self.y_hat)
        self.y_null = deconvolved(self.sizes, self.m, options.seed)
        self.y_return = from_absolute_return(self.sizes, self.m)

    def log_volatility(self, column: str) -> Floats:
        sigma = self.sample.results.column(column) / self.sample.scales
        return np.log(np.where(np.isfinite(self.sizes) & (sigma > 0), sigma / self.m, np.nan))

    def smoothed(self, values: Floats) -> Floats:
        """The mean of the last five that exist."""
        known, means = np.isfinite(values), np.full(len(values), np.nan)
        means[known] = trailing_mean(values[known], SMOOTHING)
        return means

    def recent(self, bars: int) -> tuple[slice, NDArray[Any], str]:
        """The last bars, and an axis for them with its label. Nights would swamp intraday times."""
        last = slice(-bars, None)
        if self.intraday:
            return last, np.arange(1 - len(self.times[last]), 1), "Bars from the end"
        return last, self.times[last], ""

    def when(self, place: int) -> str:
        """A bar's time, in words for a reader."""
        time = format_time(int(self.sample.results.rows["time"][place]))
        return time.replace("T", " ").replace("Z", " UTC") if self.intraday else time[:10]

    def percent(self, y: Floats) -> Floats:
        """Log-volatility as a percentage for one bar."""
        return 100 * self.m * np.exp(y)

    @cached_property
    def calibration(self) -> tuple[Fit, list[str]]:
        try:
            return fit_expou(self.sample)
        except TooLittleError as error:
            raise LeftOutError(f"the series {error}") from None

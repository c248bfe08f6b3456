"""A series as the paper's analyses see it: in log-volatility, about one level m."""

from functools import cached_property

import numpy as np

from streamvol.analysis.calibration import TooLittleError, fit_expou
from streamvol.analysis.experiments import deconvolved, from_absolute_return
from streamvol.analysis.report.document import LeftOutError
from streamvol.analysis.report.time_axis import TimeAxis
from streamvol.analysis.report.units import PERCENT, POINTS
from streamvol.analysis.sample import Sample
from streamvol.analysis.statistics import MEAN_LOG_ABS_NORMAL, trailing_mean
from streamvol.engine.options.options import Options
from streamvol.files.params import Fit
from streamvol.model.forecast import SMOOTHING
from streamvol.model.models import Floats

LEAST_ESTIMATES = 200  # Ten in each of twenty bins.


class Subject(TimeAxis):
    """Every estimate has the time-of-day pattern taken out, and is NaN where `sizes` is."""

    def __init__(self, sample: Sample, options: Options) -> None:
        super().__init__(sample.results.rows["time"], sample.key.interval)
        self.sample, self.options, self.sizes = sample, options, sample.sizes
        self.units = POINTS if sample.is_absolute else PERCENT
        self.count = int(np.isfinite(self.sizes).sum())
        # A learned m moves from bar to bar. Its last value is the paper's, from the whole series.
        self.m = float(sample.results.column("m")[-1])
        params = options.of(sample.key.symbol).params
        self.learns_m = params.describe() == "auto" or params.overlooks(sample.key)
        if self.learns_m and sample.before:  # The earlier bars' level would put Ŷ off centre.
            self.m = float(np.exp(np.nanmean(np.log(self.sizes)) - MEAN_LOG_ABS_NORMAL))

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

    def volatility(self, y: Floats) -> Floats:
        """Turn log-volatility into one bar's volatility, in the units that plots show."""
        return self.units.factor * self.m * np.exp(y)

    @cached_property
    def calibration(self) -> tuple[Fit, list[str]]:
        try:
            return fit_expou(self.sample)
        except TooLittleError as error:
            raise LeftOutError(f"the series {error}") from None

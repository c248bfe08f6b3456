"""A `Result` that release 0.1 or 0.2 pickled names its classes by this module."""

from streamvol.data.message import FilterEstimate, Forecast, LevelRisk, Result, RiskForecast

__all__ = ["FilterEstimate", "Forecast", "LevelRisk", "Result", "RiskForecast"]

"""A series' trading hours as of one bar. Results carry them, so that books know who is due."""

import numpy as np

MOST_DAILY_CLOSURES = 6

# All zeros is a market that never shuts. A closure is its start and its length, in minutes, counted
# in UTC from a Thursday's midnight.
SCHEDULE = np.dtype(
    [
        ("by_calendar", "<u2"),  # Whether the series' calendar stands for the rest.
        ("shut_weekdays", "<u2"),  # Of a daily series: a bit for each, from Thursday.
        ("weekend", "<u2", (2,)),
        ("daily", "<u2", (MOST_DAILY_CLOSURES, 2)),
    ]
)

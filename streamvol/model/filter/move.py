"""The measurements of one bar, which are the filter's input.

Sizes are in logs, unless the series' changes are absolute. They are then in its own units.
"""

import numpy as np

BAR_MOVE = np.dtype(
    [
        ("change", "<f8"),  # The log return.
        ("night", "<f8"),  # The part of it that was made while the market was shut.
        ("range", "<f8"),  # The log of high over low along the rest of it; 0 if unknown.
        ("traded", "<f8"),  # How far the bar's own prices lie apart, in logs; 0 if unknown.
        ("tick", "<f8"),  # The price step as a fraction of the price; 0 if unknown.
        ("scale", "<f8"),  # What the time of day and any missing bars multiply volatility by.
        ("weekday", "<f8"),  # What a daily bar's day of the week multiplies it by as well.
        ("bars", "<f8"),  # How many bars the return spans.
        ("volume", "<f8"),  # Its log, less what the time of day and of the week explain.
        ("absolute", "<i8"),  # Whether the series' changes are. It is set once.
        ("coarse", "<i8"),  # Whether the tick is large beside the moves.
        ("has_volume", "<i8"),
        ("carried", "<i8"),  # Whether nothing in the bar shows a new trade,
        ("empty", "<i8"),  # and whether its volume says that there was none.
        ("checked", "<i8"),  # Whether the last value at risk was for this very return.
        # For the first bar of a trading day: that day, the one before, and a whole day's weight.
        *((name, "<i8") for name in ("day", "last_day")),
        ("day_weight", "<f8"),
        # Set by the filter: the volatility seen in the bar, and its log volume over the usual.
        *((name, "<f8") for name in ("size", "volume_surprise")),
    ]
)

"""`streamvol.estimate_book`: the risk of a book, row by row."""

import inspect
import warnings
from typing import Any

lazy import pandas as pd

from streamvol.api.in_memory import estimate
from streamvol.api.keywords import (
    Data,
    checked_keywords,
    checked_threads,
    estimation_options,
    reading_options,
)
from streamvol.api.tables import read_data
from streamvol.common.errors import InputError
from streamvol.common.text import quoted
lazy from streamvol.analysis.book import book_history
lazy from streamvol.analysis.book_positions import Sizes, given_book
lazy from streamvol.analysis.book_table import book_table
lazy from streamvol.files.results.result_table import as_frame


def estimate_book(
    prices: Data,
    positions: Sizes = None,
    *,
    quantities: Sizes = None,
    shares: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Estimate the risk of a book of positions, in money, as `streamvol book` does.

    Currencies are not converted, and positions are linear.

    Args:
        prices: The members' bars, in any form that `estimate` takes.
        positions: Signed money by symbol. Or a DataFrame with a column for each symbol, and a row
            for each time at which they changed. Those dated t are held from the close of bar t.
        quantities: The same in units, which are valued at each close.
        shares: Also give each member's share of the risk, as `share_h1_AAPL`.
        **options: The keywords of `estimate`.

    Returns:
        A row for each time at which a member has a bar. Losses are positive, and at 99% unless
        a column names its level. `attrs["read"]` says what was understood of the prices.

    Raises:
        InputError: A keyword or a position is wrong, or the prices lack a member.

    Example:
        >>> import pandas as pd, streamvol
        >>> closes = {"A": [100.0, 101.0, 99.5] * 20, "B": [50.0, 50.4, 49.8] * 20}
        >>> prices = pd.DataFrame(closes, pd.bdate_range("2024-01-01", periods=60))
        >>> last = streamvol.estimate_book(prices, {"A": 1e6, "B": -1e6}).iloc[-1]
        >>> print(last.gross, last.value_at_risk_h1 < last.undiversified_value_at_risk_h1 / 2)
        2000000.0 True
    """
    shown = inspect.signature(estimate).parameters.values()
    defaults = {each.name: each.default for each in shown if each.kind == each.KEYWORD_ONLY}
    unknown = [name for name in options if name not in defaults]
    keywords = checked_keywords(defaults | {"unknown": unknown}) | options
    if not isinstance(shares, bool):
        raise InputError(f"shares must be True or False, not {quoted(shares)}")
    reading, threads = reading_options(keywords), checked_threads(keywords["threads"])
    book, settings = given_book(positions, quantities), estimation_options(keywords)
    given = read_data(prices, reading.under(settings))
    history = book_history(given.bars, book, settings, threads, reading.timezone)
    if told := "\n".join(history.totals.warnings()):
        warnings.warn(told, stacklevel=2)
    frame = as_frame(book_table(history, shares))
    frame.attrs.update(settings=settings.describe(), read="\n".join(given.summaries))
    return frame

"""Whether a value at risk has held, for a series or a book alike."""

from streamvol.analysis.backtest_table import shown_p_value
from streamvol.analysis.coverage_tests import LEAST_TESTS, BreachCount
from streamvol.analysis.report.document import (
    Cell,
    Headline,
    LeftOutError,
    Plot,
    Report,
    Row,
    Section,
    Table,
    cell,
)
from streamvol.data.zones import BASEL_TESTS, zone_of

TITLE = "How the value at risk has held"
CHARTED = BASEL_TESTS


def verdict_section(recent: BreachCount, whole: BreachCount, chart: Plot, untested: str) -> Section:
    """Judge the last tests, and all of the report's. `untested` says which bars are none."""
    zone = zone_of(*recent)
    headlines = [
        Headline(
            "basel_zone",
            "Basel traffic light",
            Cell(recent.breaches, zone.title()),
            f"Breached on {recent.breaches} of the last {recent.tests} bars",
            zone,
        ),
        Headline(
            "coverage_test",
            "Coverage test",
            Cell(whole.p_value(), whole.verdict()),
            f"Breached on {whole.breaches / whole.tests:.2%} of {whole.tests:,} bars checked",
        ),
    ]
    text = (
        "A breach is a loss past the 99% value at risk that was published one bar before. It "
        f"should come on 1% of the bars. Over {BASEL_TESTS} bars, the Basel traffic light is green "
        "up to 4 breaches, yellow from 5 and red from 10."
    )
    if recent.tests < BASEL_TESTS:
        text += f" Here there are only {recent.tests}, so the limits are set for that number."
    if recent.tests > whole.tests:
        text += (
            f" The light also counts {recent.tests - whole.tests} bars from before this report's "
            "first, as a backfill does."
        )
    spans = {f"Last {recent.tests}": recent} if recent != whole else {}
    rows = [_row(span, count) for span, count in (spans | {"All": whole}).items()]
    caption = (
        "The p-value is that of Kupiec's test: below 0.05, the count is unlikely to be chance. "
        "It is rough when only a few breaches are expected, and on a long series it detects even "
        f"a small miss. {untested}"
    )
    table = Table("backtest", caption, ("Bars", "Breaches", "Expected", "Share", "p-value"), rows)
    return Section([text], [chart], [table], headlines=headlines, is_verdict=True)


def need_tests(recent: BreachCount, whole: BreachCount) -> None:
    if recent.tests < LEAST_TESTS:
        raise LeftOutError(f"it needs {LEAST_TESTS} forecasts to check, and has {recent.tests}")
    if not whole.tests:
        raise LeftOutError("none of these bars was a test")


def say_if_missing(report: Report) -> None:
    """Say on the first screen that there is no verdict, lest silence be taken for a pass."""
    if reason := report.left_out.get(TITLE):
        report.warnings.append(f"The value at risk is not yet tested: {reason}.")


def _row(span: str, count: BreachCount) -> Row:
    p_value = count.p_value()
    counts = cell(count.breaches, ",.0f"), cell(count.expected, ",.1f")
    share = cell(count.breaches / count.tests, ".2%")
    return span, *counts, share, Cell(p_value, shown_p_value(p_value))

"""Driving durable state without a daemon."""

from streamvol.engine.bars import Bars
from streamvol.engine.options import Options
from streamvol.service.state.durable_engine import Ledger
from streamvol.service.state.journal import Kind

SMALL = Options(iterations=300)


def opened(folder, options=SMALL, sinks=(), rebuild=False, retention_days=None):
    """A ledger as a starting daemon leaves it. Closing it without a seal is a crash."""
    ledger = Ledger(folder, options, retention_days)
    try:
        ledger.check(rebuild)
        ledger.enrol(sinks)
        ledger.restore(1, 1000, rebuild)
    except BaseException:
        ledger.close()
        raise
    return ledger


def take(ledger, bars):
    results = ledger.engine.process(Bars.of(bars)).results
    if results:
        ledger.record(results, Kind.LIVE)
    return as_dicts(results)


def as_dicts(*batches):
    return [message.to_dict() for results in batches for message in results.messages()]

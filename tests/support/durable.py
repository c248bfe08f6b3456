"""Driving durable state without a daemon."""

from streamvol.engine.bars import Bars
from streamvol.engine.options import Options
from streamvol.service.settings.tables import ArchiveSettings
from streamvol.service.state.durable_engine import DurableEngine
from streamvol.service.state.journal import Kind

SMALL = Options(iterations=300)


def opened(folder, options=SMALL, sinks=(), rebuild=False, retention_days=None):
    """State as a starting daemon leaves it. Closing it without a seal is a crash."""
    durable = DurableEngine(folder, options, ArchiveSettings(retention_days=retention_days))
    try:
        durable.check(rebuild)
        durable.enrol(sinks)
        durable.restore(1, 1000, rebuild)
    except BaseException:
        durable.close()
        raise
    return durable


def take(durable, bars):
    results = durable.engine.process(Bars.of(bars)).results
    if results:
        durable.record(results, Kind.LIVE)
    return as_dicts(results)


def as_dicts(*batches):
    return [message.to_dict() for results in batches for message in results.messages()]

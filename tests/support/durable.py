"""Driving durable state without a daemon."""

from streamvol.data.bars import Bars
from streamvol.data.verdicts import Verdict
from streamvol.engine.options.options import Options
from streamvol.service.settings.tables import ArchiveSettings
from streamvol.store.durable_engine import DurableEngine
from streamvol.store.journal import Kind

SMALL = Options(iterations=300)


def opened(folder, options=SMALL, sinks=(), rebuild=False, retention_days=None, revise_bars=60):
    """State as a starting daemon leaves it. Closing it without a seal is a crash."""
    durable = DurableEngine(
        folder, options, ArchiveSettings(retention_days=retention_days), revise_bars
    )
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
    durable.record([(Kind.LIVE, results)], {})
    return as_dicts(results.news())


def merge(durable, bars, meanwhile=lambda: None, replace=False):
    """Take history as the daemon does, and return what is published."""
    history = Bars.of(sorted(bars, key=lambda bar: bar.time))
    published, keys = [], history.keys
    if not replace:
        results, verdicts = durable.engine.merge(history)
        durable.record([(Kind.HISTORY, results), (Kind.ANNOUNCEMENT, results.last_of_each())], {})
        published = as_dicts(results.last_of_each())
        keys = {history.keys[series] for series in history.rows["series"][verdicts == Verdict.LATE]}
    rewind = durable.begin_rewind(keys, replace)
    rewind.compute([history])
    published += meanwhile() or []
    if rewind.inserted:
        published += as_dicts(durable.commit_rewind(rewind, rewind.catch_up()).last_of_each())
    durable.end_aside()
    return published


def remove(durable, *keys):
    return durable.commit_removal(durable.begin_removal(keys))


def retune(durable, options, meanwhile=lambda: None):
    retuning = durable.begin_retuning(options)
    try:
        retuning.compute()
        published = meanwhile()
        durable.commit_retuning(retuning)
    finally:
        durable.end_aside()
    return published


def as_dicts(*batches):
    return [message.to_dict() for results in batches for message in results.messages()]

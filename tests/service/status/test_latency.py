from prometheus_client import Histogram

from streamvol.service.web.metrics import Metrics


def test_latencies_are_exposed_as_prometheus_own_histogram_would():
    bounds = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
    theirs = Histogram("streamvol_latency_seconds", "", ["to"], buckets=bounds, registry=None)
    ours = Metrics()
    for seconds in (0, 0.001, 0.0011, 1, 60, 61):
        ours.latency_observer("sink")(seconds)
        theirs.labels("sink").observe(seconds)
    (found,), (wanted,) = ours.collect(), theirs.collect()
    assert found.samples == [each for each in wanted.samples if "created" not in each.name]

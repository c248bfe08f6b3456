"""`/api/forecast`, in the real daemon."""

import json

import pytest

from tests.support.daemon import Daemon
from tests.support.series import market, write_csv


def test_it_answers_as_the_results_do_after_a_restart_and_names_what_is_wrong(tmp_path):
    bars = [*market(40, "AB"), *market(40, "B", "1h")]  # The last day is 1997-06-27.
    history = write_csv(tmp_path / "prices.csv", bars)
    with Daemon("--history", history, "--state", tmp_path / "state", "--levels", "0.95") as daemon:
        daemon.ready().restart().ready()
        (latest,) = daemon.json("/api/series?symbols=A")
        own = latest["filter"]["forecasts"][2]
        short = own.pop("risk")[1]["value_at_risk"]
        for query in ("h=20", "until=1997-07-17", "until=1997-07-17T08:00%2B02:00&interval=1d"):
            answer = daemon.json(f"/api/forecast?symbol=A&{query}")
            assert answer.pop("risk")[1]["value_at_risk"] == pytest.approx(short, rel=1e-12)
            assert answer == pytest.approx(own, rel=1e-12)
        for query, status, cause in [
            ("h=1", 400, "give symbol, and h or until"),
            ("symbol=A", 400, "give symbol, and h or until"),
            ("symbol=A&h=1&until=2027-03-19", 400, "give symbol, and h or until"),
            ("symbol=A&h=-1", 400, "whole number"),
            ("symbol=A&h=0", 400, "from 1 to"),
            ("symbol=A&until=soon", 400, "until: time 'soon' is not"),
            ("symbol=A&until=1997-06-27", 400, "no bar of A 1d is due"),
            ("symbol=B&h=1", 400, "give an interval"),
            ("symbol=C&h=1", 404, "no such series"),
        ]:
            found, body = daemon.get(f"/api/forecast?{query}")
            assert found == status
            assert cause in json.loads(body)["error"]

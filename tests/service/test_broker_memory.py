import json

from tests.support.bus import bar
from tests.support.daemon import Daemon
from tests.support.mosquitto import Mosquitto


def test_a_session_outlasts_new_topics_and_its_loss_is_told_and_results_put_back(tmp_path, config):
    with Mosquitto(tmp_path) as broker:

        def settings(*topics):
            source = f'[[sources]]\nurl = "{broker.url}"\ntopics = {json.dumps(topics)}'
            return *config(source), "--sink", broker.url, "--state", tmp_path / "state"

        with Daemon(*settings("a/#")) as daemon:
            assert daemon.ready().stop() == 0
            with broker.client() as client:
                client.publish("a/1", *map(bar, range(10)))
            settings("a/#", "b/#")
            daemon.start().reaches(10, "published_total")
            assert daemon.metric("sessions_lost_total") == 0
            assert daemon.stop() == 0

            broker.restart()
            with broker.client("volatility/#") as client:
                daemon.start().ready()
                (payload,) = daemon.until(client.payloads, "the retained result")
            assert json.loads(payload)["seq"] == daemon.json("/api/series")[0]["seq"]
            assert daemon.log.count("forgotten our session") == 1
            assert daemon.metric("sessions_lost_total") == 1
            assert daemon.metric("session_lost_timestamp_seconds") > 0
            (source,) = daemon.json("/api/status")["sources"]
            assert (source["sessions_lost"], source["session_expiry_seconds"]) == (1, 30 * 86_400)

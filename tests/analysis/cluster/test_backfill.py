import gzip
import signal
import subprocess
import zipfile
from contextlib import contextmanager

import pyarrow as pa
import pytest
from pyarrow import csv, dataset, feather, parquet

from streamvol.analysis.cluster import plan
from streamvol.cli.main import main
from tests.support.building import parts
from tests.support.cluster import Cluster
from tests.support.daemon import STREAMVOL
from tests.support.final_bars import as_file, random_bars, times_between
from tests.support.series import as_message
from tests.support.trades import made_trades
from tests.support.waiting import PATIENCE, free_port, wait_until
from tests.support.walks import walks, write_walks

QUICK = ("--iterations", "2000")
ORDER = [("symbol", "ascending"), ("interval", "ascending"), ("time", "ascending")]


@pytest.fixture(scope="module")
def running_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(running_cluster, tmp_path, monkeypatch):
    """Tests use relative paths, which mean nothing where the workers run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("streamvol.analysis.cluster.backfill._CONNECT_TIMEOUT", PATIENCE)
    (tmp_path / "in").mkdir()
    running_cluster.scale(2)
    return running_cluster


def backfill(*words):
    return main(["backfill", *map(str, words), *QUICK])


def assert_equals_local(folder, *words, kind="arrow"):
    assert backfill(*words, "--out", "local.arrow") == 0
    local, written = feather.read_table("local.arrow"), dataset.dataset(folder, format=kind)
    assert written.to_table().sort_by(ORDER) == local.sort_by(ORDER)
    assert written.schema.metadata == local.schema.metadata
    each = [part.to_table() for part in written.get_fragments()]
    series = [
        key
        for table in each
        for key in table.group_by(["symbol", "interval"]).aggregate([]).to_pylist()
    ]
    assert len(series) == len(local.group_by(["symbol", "interval"]).aggregate([]))


@contextmanager
def started(address, *words):
    command = [*STREAMVOL, "backfill", *words, "--scheduler", address]
    # A shell's background job ignores SIGINT, and its children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def write_closes(path, table):
    csv.write_csv(
        pa.table({"date": table["time"].cast(pa.date32()), "close": table["close"]}), path
    )


def test_with_a_worker_killed_midway_it_equals_the_local_backfill(cluster, tmp_path):
    table = walks([f"S{number}" for number in range(100)], 2000)
    for year, start in enumerate(range(0, len(table), 25_000)):  # Every file has every series.
        parquet.write_table(table.slice(start, 25_000), f"in/{year}.parquet")

    def written(pattern):
        return len(list(tmp_path.glob(f".out.parquet.*/{pattern}")))

    def both_are_writing():
        victim.send_signal(signal.SIGSTOP)
        if written(".part-*") == 2:
            return True
        victim.send_signal(signal.SIGCONT)
        return False

    victim = cluster.workers[0]
    with started(cluster.address, "in", "--out", "out.parquet", *QUICK) as process:
        wait_until(lambda: written("part-*") or process.poll() is not None, "a finished part")
        wait_until(both_are_writing, "both workers to be in the middle of a part")
        victim.kill()
        victim.wait()
        _, said = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, said
    assert "100 series in 10 parts, on 2 workers" in said
    assert "wrote 200,000 results of 100 series" in said
    names = sorted(path.name for path in (tmp_path / "out.parquet").iterdir())
    assert names == ["_SUCCESS", *(f"part-{number:05}.parquet" for number in range(10))]
    assert_equals_local("out.parquet", "in", kind="parquet")


def test_series_are_named_and_merged_across_files_as_they_are_locally(cluster, tmp_path, capsys):
    oil, other = walks(["-"], 300), walks(["-"], 300, seed=1)
    write_closes("in/oil-2001.csv", oil.slice(0, 200))
    corrected = oil.slice(195).set_column(
        2, "close", [[99.0, -5.0, *oil["close"].to_pylist()[197:]]]
    )
    write_closes("in/oil-2002.csv", corrected)
    write_closes("in/fund_2020.csv", oil)  # These two share a name, and are not one series.
    write_closes("in/fund_2021.csv", other.set_column(2, "close", [other["close"].to_numpy() * 3]))
    write_closes("one.csv", other)
    (tmp_path / "in/empty.csv.gz").write_bytes(gzip.compress(b"date,close\n"))
    with zipfile.ZipFile("in/two.zip", "w") as archive:
        archive.write("one.csv", "x.csv")
        archive.write("one.csv", "y.csv")
    assert backfill("in", "--out", (tmp_path / "out").as_uri(), "--scheduler", cluster.address) == 0
    said = capsys.readouterr().err
    assert "5 overlapping times counted once (2 with a conflicting close" in said
    assert "refused 1 bar (bad_price)" in said
    assert "empty.csv.gz: has a header but no rows" in said
    assert "results of 5 series" in said
    assert_equals_local("out", "in")


def test_the_flags_reach_the_workers(cluster):
    write_walks("in/p.arrow", "ABC", 100)
    flags = ("in", "--symbol", "B", "--model", "heston", "--horizons", "3", "--params", "paper")
    assert backfill(*flags, "--out", "out", "--scheduler", cluster.address) == 0
    assert_equals_local("out", *flags)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("date,close\n", "no rows"),
        ("no,prices\nin,here\n", "bad.csv"),
        ("date,close\n2020-01-02,-1.5\n2020-01-03,-2.5\n", "no bar could be used"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(cluster, tmp_path, capsys, content, cause):
    (tmp_path / "in/bad.csv").write_text(content)
    assert backfill("in", "--out", "out", "--scheduler", cluster.address) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_a_worker_of_another_version_is_refused(cluster, capsys):
    def claim(version):
        from streamvol.analysis.cluster import tasks

        tasks.__version__, was = version, tasks.__version__
        return was

    write_walks("in/p.arrow", "A", 20)
    with cluster.client() as client:
        real = client.run(claim, "0.0.0").popitem()[1]
        status = backfill("in", "--out", "out", "--scheduler", cluster.address)
        client.run(claim, real)
    assert status == 2
    assert "a worker has streamvol 0.0.0" in capsys.readouterr().err


def test_ctrl_c_leaves_nothing_and_frees_the_workers(cluster, tmp_path):
    write_walks("in/p.arrow", "AB", 30_000)
    slow = ("--fresh-draws", "--iterations", "20000")
    with started(cluster.address, "in", "--out", "out", *slow) as process:
        wait_until(lambda: list(tmp_path.glob(".out.*/.part-*")), "a part to be begun")
        process.send_signal(signal.SIGINT)
        _, said = process.communicate(timeout=PATIENCE)
    assert (process.returncode, said.splitlines()[-1]) == (130, "streamvol: interrupted")
    with cluster.client() as client:
        wait_until(
            lambda: (
                not any(client.run(lambda dask_worker: len(dask_worker.active_threads)).values())
            ),
            "the tasks to end",
            30,
        )
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_it_waits_for_workers_and_reports_a_lost_scheduler(tmp_path):
    prices = write_walks(tmp_path / "p.arrow", "A", 20)
    with (
        Cluster(tmp_path) as cluster,
        started(cluster.address, prices, "--out", tmp_path / "out") as process,
    ):
        assert "no workers; waiting" in process.stderr.readline()
        cluster.scheduler.kill()
        _, said = process.communicate(timeout=PATIENCE)
    assert said == f"streamvol: scheduler {cluster.address}: the connection was lost\n"
    assert not list(tmp_path.glob("*out*"))


@pytest.mark.parametrize(
    ("address", "status", "cause"),
    [("tcp://127.0.0.1:{}", 1, "no Dask scheduler answers"), ("http://127.0.0.1:{}", 2, "tcp://")],
)
def test_a_wrong_address_is_named(tmp_path, capsys, monkeypatch, address, status, cause):
    monkeypatch.setattr("streamvol.analysis.cluster.backfill._CONNECT_TIMEOUT", 0.3)
    prices, address = write_walks(tmp_path / "p.arrow", "A", 20), address.format(free_port())
    assert backfill(prices, "--out", tmp_path / "out", "--scheduler", address) == status
    assert cause in capsys.readouterr().err


def test_without_the_extra_it_says_how_to_install_it(monkeypatch, capsys):
    monkeypatch.setattr("streamvol.common.extras.find_spec", lambda _: None)
    assert backfill("p.arrow", "--out", "out", "--scheduler", "tcp://127.0.0.1:1") == 2
    assert "'dask' extra" in capsys.readouterr().err


def test_returns_are_compounded_across_files_as_they_are_locally(cluster):
    table = walks(["A"], 120)
    closes = table["close"].to_numpy()
    gains = pa.table({"date": table["time"][1:], "A": closes[1:] / closes[:-1] - 1})
    parquet.write_table(gains.slice(0, 70), "in/early.parquet")
    parquet.write_table(gains.slice(60), "in/late.parquet")
    words = ("in", "--returns", "fraction")
    assert backfill(*words, "--out", "out", "--scheduler", cluster.address) == 0
    assert_equals_local("out", *words)


def test_trades_in_overlapping_files_give_the_local_bars(cluster):
    trades = made_trades(6000, ["A1", "B2"])
    trades[2000:][::-1].to_csv("in/a.csv", index=False)
    trades[:4000].to_parquet("in/b.parquet")
    words = "in", "--trades", "--resample", "1s,1m"
    assert backfill(*words, "--out", "parts", "--scheduler", cluster.address) == 0
    assert_equals_local("parts", *words)


def test_built_bars_equal_the_local_backfills(cluster, tmp_path, monkeypatch):
    (tmp_path / "settings.toml").write_text(
        "[estimation]\nresample = '1h,1d'\n[[series]]\nmatch = 'B'\ncalendar = 'XNYS'\n"
    )
    monkeypatch.setattr(plan, "FEWEST_ROWS", 100)
    for symbol in "ABC":
        days = parts("2024-01-01", "2024-03-04", "1d", symbol=symbol)
        minutes = parts("2024-03-04", "2024-03-08", "5m", symbol=symbol)
        for name, bars in (("old", days), ("early", minutes[:500]), ("late", minutes[500:])):
            table = pa.Table.from_pylist([as_message(bar) for bar in bars])
            feather.write_feather(table, f"in/{name}-{symbol}.arrow")
    words = "in", "--config", "settings.toml"
    assert backfill(*words, "--scheduler", cluster.address, "--out", "out") == 0
    assert_equals_local("out", *words)
    assert len(feather.read_table("local.arrow")) == 3 * (63 + 4 + 4 * 24)


def test_sessions_are_built_and_warned_of_as_on_one_machine(cluster, capsys):
    for symbol, holiday in (("A", "2024-05-06"), ("B", "2024-05-27")):
        dates = ["2024-05-03", "2024-05-28", holiday]
        times = sorted(t for d in dates for t in times_between(f"{d} 07:00", f"{d} 17:00", "5min"))
        as_file(f"in/{symbol}.csv", random_bars(symbol, "5m", times))
    flags = "in", "--resample", "1d", "--calendar", "XLON", "--closing-auction", "6m"
    assert backfill(*flags, "--out", "out", "--scheduler", cluster.address) == 0
    assert (
        "A, B: the calendar XLON has no session on 2024-05-06, 2024-05-27"
        in capsys.readouterr().err
    )
    assert_equals_local("out", *flags)

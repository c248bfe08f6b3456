from tests.support.crashes import run_with_crashes


def test_no_bar_is_lost_or_changed_by_kills_under_load(tmp_path):
    report = run_with_crashes(tmp_path, seed=1, kills=10)
    assert report.done["messages"] > 5000
    assert report.done["imports"] >= 2  # One with --replace, and one without.
    assert {kind: faults[:3] for kind, faults in report.damage.items() if faults} == {}

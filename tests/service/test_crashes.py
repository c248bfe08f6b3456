from tests.support.crashes import run_with_kills


def test_no_bar_is_lost_or_changed_by_kills_under_load(tmp_path):
    damage = run_with_kills(tmp_path, kills=10, seed=1)
    assert damage.bars > 5000
    assert (damage.lost, damage.wrong, damage.archived_wrongly) == (0, 0, 0)

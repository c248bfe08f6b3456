import pickle

import pandas as pd
import pytest

import streamvol
from tests.support.series import as_message, expected_results, market, unadjusted

BARS = unadjusted(unadjusted(market(40, interval="1h"), 2, 0.1), 30, 1.5)
FRAME = pd.DataFrame(map(as_message, BARS))


@pytest.mark.parametrize("extended", [0, 4, 35])
def test_splits_last_through_a_guessed_interval_and_a_pickle(extended):
    estimator = streamvol.Estimator(symbol="A")
    if extended:
        estimator.extend(FRAME[:extended])
    for bar in FRAME[extended:].itertuples():
        estimator = pickle.loads(pickle.dumps(estimator))
        result = estimator.update(bar.time, bar.close, split=bar.split)

    assert result.to_dict() == expected_results(BARS)[-1]


def test_a_split_that_is_no_ratio_is_rejected_and_one_upside_down_is_warned_of():
    estimator = streamvol.Estimator(interval="1d")
    estimator.update("2024-03-07", 100)
    with pytest.raises(streamvol.RejectedError, match="split -2 must be the new shares"):
        estimator.update("2024-03-08", 50, split=-2)
    with pytest.warns(UserWarning, match="split of 0.5 at 2024-03-08.* is ignored") as caught:
        assert "split" not in estimator.update("2024-03-08", 50, split=0.5).flags
    assert caught[0].filename == __file__

    mended = estimator.update("2024-03-08", 51, split=2)
    assert (mended.flags, mended.change, mended.revision) == (
        ["split"],
        pytest.approx(0.0198, 1e-2),
        1,
    )


def test_a_frame_of_absolute_changes_has_no_splits():
    with pytest.warns(UserWarning, match="ignored 2 splits; .* absolute changes"):
        frame = streamvol.estimate(FRAME, changes="absolute")
    assert frame.change[1:].tolist() == pytest.approx(FRAME.close.diff()[1:].tolist())

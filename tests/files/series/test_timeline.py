from collections import Counter
from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamvol.files.series.timeline import Timeline, time_order

ROWS = st.lists(
    st.tuples(st.integers(0, 3), st.integers(0, 9), st.sampled_from([1.0, 2.0])), min_size=1
)


def columns(rows):
    series, seconds, close = map(np.array, zip(*rows, strict=True))
    return series, seconds * 10**6, close


@given(ROWS, st.integers(1, 5))
def test_batches_of_any_size_give_what_a_plain_loop_does(rows, size):
    rows = sorted(rows, key=lambda row: row[1])
    timeline = Timeline()
    assert all(timeline.add(*columns(rows[at : at + size])) for at in range(0, len(rows), size))
    following = [
        pair
        for series in range(4)
        for pair in pairwise(n for n, row in enumerate(rows) if row[0] == series)
    ]
    repeats = [(one, other) for one, other in following if rows[one][1] == rows[other][1]]
    steps = Counter(
        (rows[a][0], rows[b][1] - rows[a][1]) for a, b in following if (a, b) not in repeats
    )
    assert timeline.replaced_rows().tolist() == sorted(one for one, _ in repeats)
    assert timeline.conflicts == sum(rows[one][2] != rows[other][2] for one, other in repeats)
    assert {(series, step): count for series, step, count in timeline.steps()} == steps


def test_a_step_back_is_noticed_between_batches():
    timeline = Timeline()
    assert timeline.add(*columns([(0, 5, 1.0), (1, 1, 1.0)]))
    assert not timeline.add(*columns([(1, 2, 1.0), (0, 4, 1.0)]))


@given(ROWS)
def test_the_time_order_is_a_stable_sort(rows):
    order = time_order(*columns(rows)[:2])
    ordered = rows if order is None else [rows[place] for place in order]
    assert ordered == sorted(rows, key=lambda row: row[:2])

"""The mixture for each kind of bar."""

import numpy as np

from streamvol.model.filter.members import READING, Member, expou_member, member_table
from streamvol.model.filter.tuned import TUNED, TUNED_READINGS
from streamvol.model.jit import inner
from streamvol.model.models import PAPER

KINDS = ("daily closes", "daily ranges", "intraday closes", "intraday ranges")

_PAPER = expou_member(PAPER.alpha, PAPER.k)


@inner
def mixture_row(intraday: bool, ranges: bool) -> int:
    """Find a kind of bar's row in MIXTURES and READINGS."""
    return 2 * intraday + ranges


def with_paper(kind: str, tuned: tuple[Member, ...]) -> tuple[Member, ...]:
    """Append the paper's model to a mixture. Intraday it is there by the day and by the bar."""
    by_day = _PAPER._replace(rescale_power=(1.0, 1.0, 1.0))
    return (*tuned, by_day, _PAPER) if kind.startswith("intraday") else (*tuned, by_day)


READINGS = np.array([tuple(TUNED_READINGS[kind]) for kind in KINDS], READING)
MIXTURES = np.stack([member_table(*with_paper(kind, TUNED[kind])) for kind in KINDS])

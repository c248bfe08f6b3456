"""The mixture for each kind of bar."""

import numpy as np

from streamvol.model.filter.members import READING, Member, Members, expou_member, member_table
from streamvol.model.filter.tuned import TUNED, TUNED_READINGS
from streamvol.model.jit import inner
from streamvol.model.models import PAPER

KINDS = ("daily closes", "daily ranges", "intraday closes", "intraday ranges")

_PAPER = expou_member(PAPER.alpha, PAPER.k)


_ABSOLUTE_LEVEL_DRIFT = 0.003  # At least. Its source: docs/background/filter.md, "Constants".


@inner
def mixture_row(intraday: bool, ranges: bool, absolute: bool) -> int:
    """Find a kind of bar's row in MIXTURES and READINGS."""
    return 4 * absolute + 2 * intraday + ranges


def with_paper(kind: str, tuned: tuple[Member, ...]) -> tuple[Member, ...]:
    """Append the paper's model to a mixture. Intraday it is there by the day and by the bar."""
    by_day = _PAPER._replace(rescale_power=(1.0, 1.0, 1.0))
    return (*tuned, by_day, _PAPER) if kind.startswith("intraday") else (*tuned, by_day)


def _for_absolute_changes(mixtures: Members) -> Members:
    """Let the level drift faster, since the size of a change follows the level of the series."""
    faster = mixtures.copy()
    faster["level_drift"] = np.maximum(mixtures["level_drift"], _ABSOLUTE_LEVEL_DRIFT)
    return faster


# Each has a row for each of KINDS in log returns, and then one for each in absolute changes.
READINGS = np.array([tuple(TUNED_READINGS[kind]) for kind in 2 * KINDS], READING)
_FOR_LOG_RETURNS = np.stack([member_table(*with_paper(kind, TUNED[kind])) for kind in KINDS])
MIXTURES = np.concatenate([_FOR_LOG_RETURNS, _for_absolute_changes(_FOR_LOG_RETURNS)])

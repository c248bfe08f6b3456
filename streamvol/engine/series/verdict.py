"""Repeat, correction or late? The one rule, for bars and for the parts of built bars."""

from streamvol.data.verdicts import Verdict
from streamvol.engine.policy import Policy
from streamvol.engine.series.same_bar import repeats
from streamvol.model.jit import Record, inner


@inner
def verdict_on(
    bar: Record, held: Record, is_held: bool, is_too_old: bool, policy: int, is_built: bool
) -> int:
    """Decide on a bar that does not extend its series. `held` counts only if `is_held`.

    A live correction must still pass `Versions.correct`.
    """
    fills_in = policy == Policy.HISTORY.value or policy == Policy.REPLACE.value
    if not is_held:
        verdict = Verdict.ACCEPTED.value
    elif _corrects(bar, held, policy, is_built):
        verdict = Verdict.CORRECTED.value
    else:
        verdict = Verdict.DUPLICATE.value
    # An old bar of history is taken by a recomputation, which a repeat should not set off.
    if is_too_old and not (fills_in and verdict == Verdict.DUPLICATE.value):
        return Verdict.LATE.value
    return verdict


@inner
def _corrects(bar: Record, held: Record, policy: int, is_built: bool) -> bool:
    if policy == Policy.HISTORY.value or policy == Policy.FINAL.value:
        return False
    # A built bar that has lost its range says something new. A feed's bar without one does not.
    return not repeats(bar, held) or (is_built and not repeats(held, bar))

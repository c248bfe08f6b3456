"""Repeat, correction or late? The one rule, for bars and for the parts of built bars."""

from streamvol.data.bars import BUILT, DOUBTFUL, NO_SPLIT, PARTIAL
from streamvol.data.verdicts import Verdict
from streamvol.engine.policy import Policy
from streamvol.engine.series.same_bar import repeats, repeats_prices, repeats_split
from streamvol.model.jit import Record, inner


@inner
def verdict_on(bar: Record, held: Record, is_held: bool, is_too_old: bool, policy: int) -> int:
    """Decide on a bar that does not extend its series. `held` counts only if `is_held`.

    A live correction must still pass `Versions.verdict_on_correction`.
    """
    if not is_held:
        verdict = Verdict.ACCEPTED.value
    elif policy == Policy.FINAL.value:
        verdict = Verdict.DUPLICATE.value
    elif bar["tags"] & BUILT:
        verdict = _on_built(bar, held, policy)
    elif repeats(bar, held) or (policy == Policy.HISTORY.value and not _may_mend(bar, held)):
        verdict = Verdict.DUPLICATE.value
    else:
        verdict = Verdict.CORRECTED.value
    # An old bar of history is taken by a recomputation, which only a change should set off.
    is_history = policy == Policy.HISTORY.value or policy == Policy.REPLACE.value
    if is_too_old and (verdict <= Verdict.CORRECTED.value or not is_history):
        return Verdict.LATE.value
    return verdict


@inner
def _may_mend(bar: Record, held: Record) -> bool:
    """Let history correct only a partial bar, or give a bar the split that is all it lacks."""
    if held["tags"] & PARTIAL:
        return True
    return held["split"] == NO_SPLIT and repeats_prices(bar, held) and repeats_prices(held, bar)


@inner
def _on_built(bar: Record, held: Record, policy: int) -> int:
    """Let a bar that we built correct the one held, unless it saw less."""
    is_partial, was_partial = bar["tags"] & PARTIAL, held["tags"] & PARTIAL
    if repeats(bar, held) and repeats_prices(held, bar) and is_partial == was_partial:
        return Verdict.DUPLICATE.value
    # A live bar of trades may turn out to lack some, when an outage is found to overlap it.
    is_our_own = policy == Policy.LIVE.value and held["tags"] & BUILT
    if is_partial and not was_partial and not is_our_own:
        return Verdict.FEWER_PARTS.value
    is_mended = was_partial and not is_partial
    if bar["tags"] & DOUBTFUL and not (is_mended or bar["volume"] >= held["volume"]):
        return Verdict.FEWER_PARTS.value
    has_less_volume = bar["volume"] < held["volume"]
    if policy == Policy.HISTORY.value:
        if not held["tags"] & BUILT:
            return Verdict.DUPLICATE.value
        if not repeats_split(bar, held):  # Its earlier parts are then in other shares.
            return Verdict.CORRECTED.value
        # History only adds parts, so a bar that has shrunk has lost some, as to retention.
        if has_less_volume or bar["high"] < held["high"] or bar["low"] > held["low"]:
            return Verdict.FEWER_PARTS.value
    elif policy == Policy.LIVE.value and not is_our_own and has_less_volume:
        return Verdict.FEWER_PARTS.value
    return Verdict.CORRECTED.value

"""The margin of paths that overlap, where one failure may take down several."""

from functools import lru_cache

MOST_STATES = 2000  # beyond which the margin is estimated, on the safe side


@lru_cache(maxsize=64)
def margin(working: int, needed: int, hazards: tuple[int, ...], most: int) -> int:
    """How many more hazards may strike, whichever they are. If negative, so many paths are lacking.

    `working` and each of the `hazards` are sets of paths, as masks.
    """
    if working.bit_count() < needed:
        return working.bit_count() - needed
    states = {working}
    for struck in range(most):
        if len(states) > MOST_STATES:
            spare = min(map(int.bit_count, states)) - needed
            return min(most, struck + spare // max(map(int.bit_count, hazards)))
        states = {state & ~hazard for state in states for hazard in hazards}
        if any(state.bit_count() < needed for state in states):
            return struck
    return most

"""The margin of paths that overlap, where one failure may take down several."""

from functools import lru_cache

MOST_STATES = 2000  # beyond which the margin is estimated, on the safe side


@lru_cache(maxsize=64)
def margin(
    working: int, needed: int, hazards: tuple[int, ...], most: int, weak: tuple[int, ...] = ()
) -> int:
    """How many more hazards may strike, whichever they are. If negative, so many paths are lacking.

    `working` and each of the `hazards` are sets of paths, as masks. So is each of the `weak` sets,
    which a user's own code can't do without.
    """

    def fails(state: int) -> bool:
        return state.bit_count() < needed or not all(state & paths for paths in weak)

    if fails(working):
        return min(-1, working.bit_count() - needed)
    states = {working}
    for struck in range(most):
        if len(states) > MOST_STATES:
            spare = 0 if weak else min(map(int.bit_count, states)) - needed
            return min(most, struck + spare // max(map(int.bit_count, hazards)))
        states = {state & ~hazard for state in states for hazard in hazards}
        if any(map(fails, states)):
            return struck
    return most

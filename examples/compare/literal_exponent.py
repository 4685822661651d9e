"""A code: NPS2-II as the paper prints it, where path i has the coefficient α^(i mod (n−2)).

./run schedule --code examples/compare/literal_exponent.py
"""

from math import gcd

from nps2 import alpha


def session(paths, failures):
    """Yield each round: for every protection path, the coefficient of every working path."""
    assert failures == 2, "the paper has two parities"
    for turn in range(paths // gcd(paths, 2)):
        j, k = 2 * turn % paths + 1, (2 * turn + 1) % paths + 1
        working = [i for i in range(1, paths + 1) if i not in (j, k)]
        yield {j: dict.fromkeys(working, 1), k: {i: alpha(i % (paths - 2)) for i in working}}

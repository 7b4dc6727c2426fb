"""Which rank has each tile. A rank gets mostly the orbitals that it has in atoms."""

import numpy as np

from multiply.ranks.delivery import consulted
from multiply.ranks.team import Team
from shared.base.arrays import Array, ranges, run_starts, starts
from shared.base.jit import jit

_SWEEPS = 32  # in each of which a pair of ranks may pass on one tile
_LOW, _HIGH, _SHARED, _OF_LOW = range(4)  # the columns for a pair of ranks


def _claims(first: Array, ranks: Array, counts: Array) -> tuple[Array, ...]:
    """Returns the lowest and the highest rank with a piece in each tile, and their half orbitals.

    The orbitals of any third rank are shared between them.
    """
    low, high = np.minimum.reduceat(ranks, first), np.maximum.reduceat(ranks, first)
    lengths = np.diff(first, append=len(ranks))
    of_low, of_high = (np.add.reduceat(counts * (ranks == side.repeat(lengths)), first) for side in (low, high))
    whole = np.add.reduceat(counts, first)
    return low, high, whole + of_low - of_high, whole + of_high - of_low


@jit
def _even_out(loads: Array, pairs: Array) -> None:
    """Move the cut through the tiles that each pair shares, while that brings its two loads closer.

    This is diffusion: Cybenko, doi:10.1016/0743-7315(89)90021-X.
    """
    for _ in range(_SWEEPS):
        moves = 0
        for n in range(len(pairs)):
            excess = loads[pairs[n, _LOW]] - loads[pairs[n, _HIGH]]
            step = int(excess < -1 and pairs[n, _OF_LOW] < pairs[n, _SHARED]) - int(
                excess > 1 and pairs[n, _OF_LOW] > 0
            )
            pairs[n, _OF_LOW] += step
            loads[pairs[n, _LOW]] += step
            loads[pairs[n, _HIGH]] -= step
            moves += step != 0
        if not moves:
            return


def tile_owners(among: Team, ranks: int, first: Array, of_piece: Array, counts: Array, evenly: bool) -> Array:
    """Takes some tiles on each rank: the first piece of each, and each piece's owner and orbitals. It is collective.

    Of the tiles that two ranks share, each takes those that are most its own, until it has its share of them all.
    It then has about as many orbitals as in atoms. If they are to be split `evenly`, the shares are moved towards that.
    """
    if ranks == 1:
        return np.zeros(len(first), np.int64)

    def decided(low: Array, high: Array, of_low: Array, of_high: Array) -> list[Array]:
        order = np.lexsort((of_high / np.maximum(of_low, 1), high, low))
        low, high, of_low, of_high = (column[order] for column in (low, high, of_low, of_high))
        runs, before = run_starts(low, high), starts(of_low + of_high)
        shared, low_end = np.diff(runs), before[runs[:-1]] + np.diff(starts(of_low)[runs])
        taken = np.diff(starts((before[:-1] + before[1:]) / 2 <= low_end.repeat(shared))[runs])
        if evenly:
            own = np.array([low[runs[:-1]], high[runs[:-1]], shared, taken], np.int32).T
            pairs = np.ascontiguousarray(among.spread(lambda *_: own))
            sides = (
                pairs[:, [_LOW, _HIGH]].ravel(),
                np.column_stack([pairs[:, _OF_LOW], pairs[:, _SHARED] - pairs[:, _OF_LOW]]),
            )
            _even_out(np.bincount(sides[0], sides[1].ravel(), ranks).astype(np.int64), pairs)
            taken = pairs[np.searchsorted(pairs[:, _LOW], among.rank) :][: len(own), _OF_LOW]
        owners = np.empty_like(low)
        owners[order] = np.where(ranges(np.zeros_like(shared), shared) < taken.repeat(shared), low, high)
        return [owners]

    claims = _claims(first, of_piece, counts)
    return consulted(among, claims[0], decided, *claims)[0]

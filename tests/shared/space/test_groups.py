"""Points in compact groups."""

import numpy as np
import pytest

from shared.space.groups import compact_order


@pytest.mark.parametrize(("count", "size"), [(5, 4), (9, 4), (50, 1), (101, 3), (200, 16)])
def test_every_point_is_in_one_group_even_if_many_lie_at_one_spot(count, size):
    for points in np.random.default_rng(0).random((count, 3)), np.zeros((count, 3)):
        assert sorted(compact_order(points, size)) == list(range(count))


def test_clusters_that_lie_far_apart_are_found():
    random = np.random.default_rng(1)
    clusters = random.permutation(np.arange(64).repeat(4))
    points = np.column_stack(np.unravel_index(clusters, (4, 4, 4))) + 0.1 * random.random((256, 3))
    assert not np.ptp(clusters[compact_order(points, 4)].reshape(-1, 4), axis=1).any()

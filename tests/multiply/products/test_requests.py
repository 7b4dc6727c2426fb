"""A request for other ranks' rows, as rank 1 of 4 writes it and as an owner reads it."""

import numpy as np

from multiply.products.screened.kernels import requests
from multiply.storage.kernels import keyset
from multiply.storage.kernels.rows import Owners

OWNERS = Owners(np.arange(6, dtype=np.int32), np.array([3, 1, 0, 3, 1, 0], np.int32), 7)
OWN = keyset.of(np.array([1, 4]))


def test_wanted_rows_follow_the_own_ones_in_the_order_of_their_owners():
    places, factors = np.arange(7), np.array([0.5, 9, 0, 2, 9, requests.NOT_WANTED, 4])
    lines, counts, row_of = requests.written(places, factors, OWN, OWNERS, 1, 4)
    assert lines[:, 0].tolist() == [2, 6, 0, 3] and counts.tolist() == [2, 0, 0, 2]
    assert lines[:, 1].view(float).tolist() == [0, 4, 0.5, 2]
    assert row_of.tolist() == [4, 0, 2, 5, 1, 0, 3]


def test_a_row_is_reached_as_far_down_as_its_factor_says():
    start, norms = np.array([0, 3, 5]), np.array([4, 2, 1, 8, 0.5])
    lines = np.column_stack([[4, 1, 4], np.array([2, 0.5, 0.1]).view(np.int64)])
    line_counts = np.array([1, 0, 2, 0])
    chosen, lengths, counts, places = requests.reached(lines, line_counts, OWN, start, norms, 1.0)
    assert chosen.tolist() == [3, 4, 0, 1] and places[chosen].tolist() == [4, 4, 1, 1]
    assert lengths.tolist() == [2, 2, 0] and counts.tolist() == [2, 0, 2, 0]


def test_a_factor_that_is_not_a_number_wants_the_whole_row():
    """α = 0 makes one of an infinite norm. The row loop goes through the whole row for it."""
    largest = requests.largest_by(np.array([0, 1, 3], np.uint32), np.array([0, 0, 1, 2]), np.array([np.nan, 1, 3]))
    assert largest.tolist() == [np.inf, requests.NOT_WANTED, 3]

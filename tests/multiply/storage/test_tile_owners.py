from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from multiply.ranks.team import Alone
from multiply.storage import given, tiling
from multiply.storage.blocking import Blocking
from multiply.storage.kinds import BlockSizes
from multiply.storage.labelling import labelled, split_of
from shared.system import load_system
from tools import systems

pytestmark = [pytest.mark.quick, pytest.mark.ranks(up_to=1)]


def shared_out(molecules, ranks, evenly):
    """Each rank's orbitals in atoms and in tiles, and the share of all orbitals that stay where they are."""
    atoms = given.from_system(Alone(), load_system(systems.water(molecules, 0), "O=9,H=4"))
    domain, directory = labelled(atoms, split_of(atoms, ranks, None, None), 0, ranks)
    blocking = Blocking(replace(domain, is_plain=evenly), BlockSizes(atoms.kinds, atoms.kinds.sizes))
    made = tiling.tiled(tiling.OnAtoms(SimpleNamespace(rank=0, size=ranks, alone=Alone()), directory, blocking), 24)

    pieces, _ = made.pieces.of(blocking.places(np.arange(3 * molecules)), are_atoms=True)
    of_atom, of_tile = domain.owner_at(pieces.atom), made.domain.owner_at(pieces.tile)
    loads = (np.bincount(owners, pieces.length) for owners in (of_atom, of_tile))
    return *loads, np.average(of_atom == of_tile, weights=pieces.length)


@pytest.fixture(autouse=True)
def on_one_rank(monkeypatch):
    monkeypatch.setattr(tiling, "_SPREAD_FROM", 10**9)


@pytest.mark.parametrize(("molecules", "ranks", "most"), [(64, 2, 1.025), (300, 2, 1.01), (8000, 27, 1.04)])
def test_a_rank_keeps_about_its_number_of_orbitals_and_mostly_its_own(molecules, ranks, most):
    wanted, found, kept = shared_out(molecules, ranks, evenly=False)
    assert (found / wanted).max() <= most and kept > 0.88


@pytest.mark.parametrize(("molecules", "ranks"), [(100, 3), (500, 8), (8000, 27)])
def test_an_even_split_leaves_the_busiest_rank_within_two_tiles_of_the_mean(molecules, ranks):
    (_, uneven, _), (_, even, kept) = (shared_out(molecules, ranks, evenly) for evenly in (False, True))
    assert even.max() < min(uneven.max(), even.mean() + 2 * 24) and even.sum() == 17 * molecules and kept > 0.8

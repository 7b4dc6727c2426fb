"""Two checks on what `density` has read, which do not depend on the format of the files."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from multiply.commands.sources import IN_EV
from multiply.layout import distribution_of
from multiply.matrix import Matrix, stored_of
from multiply.primitives import sizes_of_rows
from multiply.solvers import Density
from multiply.storage import algebra
from multiply.storage.pattern import Pattern
from multiply.storage.stored import Stored
from shared.base.arrays import Array
from shared.base.errors import doubt
from shared.blocks import Blocks
from shared.formats.base import Printed
from shared.space.lattice import shortest

_LARGE = 0.05  # the norm of a block of S, where each orbital has a norm of 1
_NEARER = 1.4  # the factor by which an atom must be nearer than another to be sure of the larger block
_SAME_PLACE, _FARTHEST_NEAR = 1e-3, 3.5  # Å
_ALIKE, _UNLIKE = 0.7, 0.01  # the least share of the far block's norm for the near one, by whether the atoms are alike

_SELF_CONSISTENCY = 2e-3  # eV for each electron: the written H is one step on from the one whose levels were printed
_CUT_OFF = 0.1  # eV for each atom, which a solve within a cut-off may lie above the band energy
_GRID_MARGIN = 2
_SAME_COUNT = 1e-3


class _Pairs(NamedTuple):
    """Pairs of atoms, with the norm of their block of S."""

    rows: Array
    i: Array
    j: Array
    distances: Array
    norms: Array

    @classmethod
    def of(cls, pattern: Pattern, norms: Array) -> "_Pairs":
        lattice, rows = pattern.rows.domain.known.summed_images, pattern.neighbours.rows()
        row_positions, site_positions = pattern.positions()
        separations = shortest(lattice, site_positions[pattern.labels] - row_positions[rows])
        return cls(rows, *pattern.pairs()[:2], np.linalg.norm(separations, axis=1), norms)

    def selected(self, chosen: Array) -> "_Pairs":
        return _Pairs(*(column[chosen] for column in self))


def _largest_by_row(s: Stored) -> _Pairs:
    """On-site blocks aside. A row with no other block has a norm of 0."""
    pattern = s.pattern
    is_on_site = pattern.labels == pattern.own_labels()[pattern.neighbours.rows()]
    pairs = _Pairs.of(pattern, np.where(is_on_site, 0, s.norms()))
    largest = pairs.selected(np.lexsort((pairs.norms, pairs.rows))[np.maximum(pattern.start[1:] - 1, 0)])
    return largest._replace(norms=largest.norms * (np.diff(pattern.start) > 0))


def _pairs_within(s: Stored, radius: float) -> _Pairs:
    """Whether S has a block for them or not."""
    near = Pattern.within(s.pattern.rows, s.pattern.columns, radius)
    return _Pairs.of(near, algebra.copied(s, near, s.dtype).norms())


def _misplaced(s: Stored) -> list[tuple[int, int, float, int, float]]:
    """This rank's atoms whose largest block passes over a much nearer atom: the atom, and the far and the near one."""
    if not len(s.pattern):
        return []
    largest, kinds, sizes = _largest_by_row(s), s.distribution.kinds, s.pattern.rows.sizes
    near = _pairs_within(s, min(largest.distances.max() / _NEARER + _SAME_PLACE, _FARTHEST_NEAR))
    far = largest.selected(near.rows)
    of_near, of_far = kinds.elements[kinds[near.j]], kinds.elements[kinds[far.j]]
    is_same_kind = (of_near == of_far) & (of_far > 0) & (sizes[near.j] == sizes[far.j])
    least = far.norms * np.where(is_same_kind | (near.j == far.j), _ALIKE, _UNLIKE)
    is_nearer = (near.distances > _SAME_PLACE) & (_NEARER * near.distances < far.distances)
    wrong = np.flatnonzero(is_nearer & (far.norms > _LARGE) & (near.norms < least))
    wrong = wrong[np.unique(near.rows[wrong], return_index=True)[1]]
    columns = far.i, far.j, far.distances, near.j, near.distances
    return list(zip(*(column[wrong].tolist() for column in columns), strict=True))


def check_overlap(s: Matrix, name: str) -> None:
    """Warn if S does not fit the atoms. The band energy would not show wrong positions or shifts."""
    team = distribution_of(s.layout).team
    distribution_of(s.layout).learn_within(_FARTHEST_NEAR)
    with team.together():
        own = _misplaced(stored_of(s))
    count, examples = int(team.reduce(len(own))), team.collect(own[:1])
    if count and team.rank == 0:
        atom, far, far_distance, near, near_distance = min(itertools.chain(*examples))
        doubt(
            f"{name} does not seem to fit these atoms: its large blocks join distant atoms, while near pairs have "
            f"small ones or none. Atom {atom} (from 0) has its largest with atom {far} at {far_distance:.2f} Å, and "
            f"not with atom {near} at {near_distance:.2f} Å. Atoms like this: {count:,}. Check their positions and "
            "order, and the cell"
        )


def _in_supercell(matrix: Matrix, grid: Array) -> Blocks:
    """Returns the blocks with a column for each atom of the supercell that a k-grid of the run's cell stands for."""
    blocks, repeat = stored_of(matrix).blocks(), distribution_of(matrix.layout).origin.repeat
    atoms = len(matrix.layout) // math.prod(repeat)
    first, second = (np.column_stack(np.unravel_index(own // atoms, repeat)) for own in (blocks.i, blocks.j))
    shift, cell = np.divmod(blocks.shift * repeat + second - first, grid)
    columns = np.ravel_multi_index(tuple(cell.T), tuple(grid)) * atoms + blocks.j % atoms
    return replace(blocks, j=columns, shift=shift, widths=np.tile(blocks.widths[np.arange(atoms)], grid.prod()))


def _grid_error(k: Matrix, h: Matrix, grid: Array) -> float:
    """The most by which Tr(KH), summed on such a k-grid through Γ or half a step off, differs from its limit."""
    distribution = distribution_of(k.layout)
    offsets = itertools.product(*((0, 0.5) if periodic else (0,) for periodic in distribution.geometry.pbc))
    with distribution.team.together():
        density, energy = (_in_supercell(matrix, grid) for matrix in (k, h))
        sums = [density.folded(at).multiply(energy.folded(at).conj()).sum().real for at in map(np.array, offsets)]
    return float(np.abs(distribution.team.reduce(sums) - np.real(h.conj().dot(k))).max())


def _explained_by_grid(result: Density, hamiltonians: list[Matrix], s: Matrix | None, grid: Array) -> float:
    """A metal's K is not kept far enough out to show that. Its error falls about as the square of the grid's step."""
    layout, error = result.matrix.layout, 0.0
    if not layout.periodic or layout.gamma:
        return np.inf if layout.gamma and grid.max() > 1 else 0.0
    s = Matrix.identity(layout, block_size=sizes_of_rows(result.matrix)) if s is None else s
    for spin, h in zip(result.spins or (result,), hamiltonians * 2, strict=False):
        grand = h - spin.chemical_potential * s  # the count on another grid differs too
        own = _grid_error(spin.matrix, grand, grid)
        if spin.entropy_term and grid.max() > 1:
            own = max(own, _grid_error(spin.matrix, grand, np.ones(3, int)) / grid[grid > 1].min() ** 2)
        error += own * spin.electrons / max(float(np.real(s.conj().dot(spin.matrix))), 1e-9)
    return _GRID_MARGIN * error


def _counts_compared(printed: Printed, result: Density, cells: int) -> tuple[str, bool]:
    """Returns the counts in words, and whether they agree."""
    is_by_spin = len(printed.electrons) == len(result.spins) == 2
    ours = np.array([spin.electrons for spin in result.spins] if is_by_spin else [result.electrons]) / cells
    theirs = np.array(printed.electrons if is_by_spin else [sum(printed.electrons)])
    # A free moment depends on the smearing and on the k-grid.
    allowed = 0.5 if printed.entropy_term or result.entropy_term else _SAME_COUNT
    words = ["+".join(f"{round(count, 4):g}" for count in own) for own in (theirs, ours)]
    is_same = np.abs(ours - theirs).max() < allowed and abs(ours.sum() - theirs.sum()) < _SAME_COUNT
    return f"{words[0]} electrons (ours {words[1]})", bool(is_same)


def _explained_by_convergence(printed: Printed, result: Density, cells: int, unit: str) -> float:
    """Returns how much of one cell's band energy the two programs' convergence and smearing explain."""
    for_each_atom = _CUT_OFF / IN_EV[unit] if result.error is None else result.error
    ours = len(result.matrix.layout) * for_each_atom + abs(result.entropy_term)
    return (ours + _SELF_CONSISTENCY / IN_EV[unit] * result.electrons) / cells + abs(printed.entropy_term)


def compared(
    printed: Printed, result: Density, hamiltonians: list[Matrix], s: Matrix | None, cells: int, unit: str
) -> str:
    """A line with the program's own figures beside ours. Warns if they differ by more than can be explained."""
    counts, is_same_count = _counts_compared(printed, result, cells) if printed.electrons else ("", True)
    if not is_same_count:
        doubt(f"the electrons differ from the run's: {printed.file} has {counts}")
    if printed.band_energy is None:
        return counts and f"{printed.file} has {counts}"
    ours = result.energy / cells
    difference, allowed = abs(ours - printed.band_energy), _explained_by_convergence(printed, result, cells, unit)
    if is_same_count and difference > allowed:
        allowed += _explained_by_grid(result, hamiltonians, s, np.array(printed.grid)) / cells
        if difference > allowed:
            doubt(
                f"the band energy differs from that in {printed.file} by {difference:.2g} {unit}, and the k-grid, the "
                f"smearing and convergence explain only {allowed:.2g}. The files may be of different runs"
            )
    energies = f"{printed.file} has the band energy {printed.band_energy:.8f} {unit} (ours {ours:.8f})"
    return f"{energies} and {counts}" if counts else energies

"""The constants of bands and of the density of states. A *scale* is the median length of a row of H, over S's."""

# ---- The promise

# Of the scale: the bound on a level's error. The scale is 3 to 30 eV, so a level is within 1e-6 eV even if the
# residual's norm in the basis understates the true one several times.
LEVEL_ERROR = 5e-9

# A factor is trusted if a solve with it has this backward error, in scales. A level this near the shift may be
# miscounted, so it stays well under 1e-6 eV.
BACKWARD_ERROR = 3e-8

# Of the scale: the default error of the Fermi level, which is 2 to 8 meV.
FERMI_ERROR = 5e-4

# The share of that error, or of a broadening, which each level may have.
LEVELS_SHARE = 0.05

# Two k-grids agree if their densities of states differ by this share, summed over all energies.
ROUGHNESS = 0.1

# In kT: a gap on the grid that is narrower hides nothing, as the Fermi function is wider.
RESOLVED_GAP = 4

# A Gaussian's Chebyshev coefficients have fallen by exp(−x²/2) after x times the half-width over the broadening.
GAUSSIAN_REACH = 4.5

# ---- How an answer is reached

# LAPACK is quicker up to so many orbitals, or where the sparse factor is this full, or for this share of all levels.
DENSE_ORBITALS, DENSE_FILL, DENSE_LEVELS = 800, 0.6, 0.1

# Bytes of dense matrices that LAPACK is given at once.
BATCH_BYTES = 1 << 24

# Orbitals in a part that is not dissected further, and rows in a dense strip. Smaller ones keep Python busy.
LEAF, STRIP = 64, 32

# The peak memory over that of L. SuperLU holds U too, both are copied out with indices, and three factors are kept.
FACTOR_COPIES = 9

# How often a shift is moved a little, and by what share of its interval, before an unstable factor is given up.
NUDGES, NUDGE = 6, 0.0137

# A factor costs about as much as so many levels. So a slice may hold this surplus at either end, and is given a
# few levels of margin when its ends are foreseen.
SURPLUS, MARGIN = 16, 3

# Of the scale: levels this close are not told apart when a shift is placed.
DEGENERATE = 1e-4

# Levels in a slice. The dense work grows as their square.
SLICE = 96

# So many cuts in a row that part nothing show a degenerate level, which is then found whole.
IDLE_CUTS = 10

# Steps after which a slice is cut in two, and cuts before giving up. Half-way, a slow one gets a shift in its middle.
STEPS, DEEPEST = 12, 60

# Vectors beyond those that a slice lacks, and the squared length under which a new one adds nothing.
SPARE, NEGLIGIBLE = 4, 1e-10

# The bands on each side from which the Fermi level is first sought, and the most.
FERMI_BANDS, MOST_FERMI_BANDS = 16, 512

# A grid is refined up to so many points of a large cell, or up to so many cubed orbitals in all for a small one.
# A point costs at least as much as one of 30 orbitals.
MOST_SPARSE_POINTS, MOST_DENSE_WORK, LEAST_ORBITALS = 72, 2e10, 30

# The default broadening is the range of energies over the first number. A coarse grid widens it up to the second.
FINEST, COARSEST = 200, 24

# Of the scale: the most that it starts from, which is about 0.1 eV in a usual basis, and the most that it becomes.
BROADENING, WIDEST = 0.008, 0.06

# Mesh points within one broadening, and on the whole mesh.
MESH, MOST_MESH = 8, 1 << 21

# A window with more levels than this is taken by Chebyshev moments, with so many random vectors on each grid.
MOST_EXACT_LEVELS, PROBES = 400, 32

# Seconds between lines of progress.
PATIENCE = 10

"""The constants of diagonalising. `solvers.constants` explains the headings and the symbols."""

# ---- The promise: diagonalising

# By dimension, the shifted grid's error over its difference from the grid through Γ. It is ½ if only the shortest
# vectors count, and was at most 0.68 in 195 grids on the chains of seeds 100 to 119. In more dimensions a vector such
# as a + b adds to the error and not to the difference, and the ratio reached 0.83 on the sheets of seeds 48 to 59.
GRID_DIFFERENCE = 0.7, 1.0, 1.0
# By dimension, on the extrapolated Fourier terms. With the difference, these covered 99 in 100 of 342 grids of those
# seeds.
EXTRAPOLATION_MARGIN = 0, 10, 2
# For grids too coarse to extrapolate. The error was at most 1.3 times the largest difference among all the corners of
# a step, but up to 200 times that of one pair.
CORNERS_MARGIN, HIDDEN_TERMS = 1.5, 300
# A charge's error over the energy's for each atom, times the gap. It was at most 32 in those seeds.
GRID_CHARGE = 40
# The same ratio can be measured at half the supercell. It grows with the distance, so it doubles; and this doubles
# that.
MEASURED_CHARGE = 4
# At a temperature, a grid too coarse to show a band's slope lets it dip by this many times its variation between the
# grids. A cone at the corner of a hexagonal zone needs 1.
COARSE_DIP = 2
# A pocket is seen by the other estimates once a point nearby has this share's inverse of its greatest occupation.
SEEN_POCKET = 3
# Of the goal: the error from pockets that needs no closer look.
NEGLIGIBLE_POCKETS = 0.1
# The edges that bound the pockets are found to this share of the gap, or of so many kT. That is half a kT.
THERMAL_EDGES, THERMAL_EDGES_GAP = 0.025, 20
# Values of K that are kept, over the accuracy as a share of the energy scale. That is 2% of the first screening
# threshold.
KEPT_VALUES = 0.1
# Of the gap. Up to so many orbitals a k-point takes a few milliseconds, and the edges are sought to the first
# tolerance. Beyond that they are sought to the second, and not at all if the points of a Γ-sized grid agree to within
# the third.
CHEAP_ORBITALS = 128
EXACT_EDGES, DEAR_EDGES, SINGLE_POINT_EDGES = 1e-3, 0.01, 0.05
# A direction is dropped if S is under this share of its mean there, where rounding would spoil a level by 1e-7; or if
# it is under so many epsilons of S's dtype; or under so many times S's most negative eigenvalue, which shows its noise.
DEPENDENT, DEPENDENT_ROUNDINGS, OVERLAP_NOISE = 1e-9, 2, 3
# A negative eigenvalue beyond this share of the mean is no noise, as good bases have positive ones that are smaller.
NEGATIVE_OVERLAP = 0.02
# In one or two dimensions, refining a grid of fewer points than this takes less than seeking the edges of its bands.
SEARCH_POINTS = 40
# In kT. The Fermi level lies no further than this from the levels at which the count is reached.
FERMI_REACH = 100
# The points along an axis from which a point's neighbours are not its own mirror images. On fewer, a band's variation
# is taken over so many bands, as it may vanish for one by chance. So many kT from μ, a state is empty.
RESOLVING, NEAR_BANDS, POCKET_REACH = 3, 9, 40
# The points along each axis that give Fourier terms at two distances, and so a decay.
EXTRAPOLATED_FROM = 4
# The least value of K that is kept in a solve to rounding.
TO_ROUNDING = 1e-15

# ---- Refining the k-grid

# Å. Water, whose gap is wide, needs about this much.
FIRST_SUPERCELL = 12.0
# By dimension, the most that a supercell grows by. Each grid then has about three times the points of the last.
GRID_GROWTH = 2.5, 1.6, 1.5
# The Fourier terms fall as a power times an exponential, so only this share of their early decay goes on.
TRUSTED_DECAY = 0.6
# Of the goal: what the next grid aims at, and what is accepted before K's own errors are added.
GRID_AIM, GRID_ENOUGH = 0.4, 0.95
# Of the goal: a grid whose own Fourier terms put it over this is not worth a second grid to compare it with.
HOPELESS_GRID = 3
# Of H's norm: sums of levels in double precision differ by this much from rounding alone.
GRID_ROUNDING = 1e-13
# Even with two orbitals, a grid of this many points takes a minute.
MOST_GRID_POINTS = 4e6

# ---- The estimate. Times are in flops of dgemm, and `halomul bench routes` checks them

# By power of the orbitals: a real generalised eigenproblem, as OpenBLAS solved those of 190 to 1,800 orbitals.
EIGENSOLVER = 2e5, 0, 2500, 11
# Over that: a complex one, and one without vectors.
COMPLEX_EIGENSOLVER, LEVELS_ALONE = 3, 0.55
# The search for the band edges of a large cell takes about so many k-points. It was from 9 to 23.
EDGE_POINTS = 12
# For a value of K on its way from the grid to its block: about 30 ns.
KEPT_VALUE_TIME = 1500
# H, S's factor, LAPACK's work space of two, and one for the rest. ScaLAPACK has the vectors apart, and more work space.
DENSE_MATRICES, SCALAPACK_MATRICES = 5, 7
# ScaLAPACK's time on P ranks is LAPACK's on one, times the first, over P to the power of the second. MKL's has the
# third in place of the first on AMD. These fit 2,500 orbitals on 1 and 2 ranks; more ranks have not been timed.
SCALAPACK_SLOWER, SCALAPACK_POWER, MKL_ON_AMD = 1.25, 0.75, 2.2
# The orbitals for each rank along a side of the grid from which ELPA is used. It aborts if a rank has none.
ELPA_FROM = 16
# The oldest version of its interface, which every release accepts; and its solver of one stage. That of two stages was
# twice as slow, with the general kernels that packages are built with.
ELPA_INTERFACE, ELPA_SOLVER = 20170403, 1
# For each column and each doubling of the ranks, the reduction to tridiagonal form waits for some 50 µs of messages.
COLUMN_WAIT = 2.5e6

# ---- LAPACK

# Values of the matrices at a batch of k-points, which then stay in the second cache.
VALUES_AT_ONCE = 1 << 17
# Up to this share of the states, it pays to take only their vectors back from the tridiagonal form.
FEW_STATES = 0.6
# Up to so many orbitals a call costs more than its arithmetic, so numpy loops over the points.
BATCHED_ORBITALS = 24

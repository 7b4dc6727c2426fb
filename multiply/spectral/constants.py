"""The constants of k-points, bounds and band edges. `solvers.constants` explains the headings and the symbols."""

# ---- The promise: random vectors

# A residual that reaches n cells falls by e in about n/8, so its features in k are about 1/n wide. This many k-points
# for each of those cells, along each axis, put one in or beside each feature.
POINTS_PER_CELL = 0.7
MOST_POINTS = 256

# ---- The promise: the edges of the gap, which must give it to within 10%

# Sixteen points lie about 0.2 from a band's top, and span 0.4 to 0.8. A parabola then hides a quarter of their spread.
HIDDEN_IN_SURVEY = 0.3
# The spread of an edge, as a share of the gap, for which sixteen points are enough; and the points of a survey for each
# further ascent. They were chosen on 433 random sheets and crystals, whose edge bands are up to several gaps wide.
WIDE_SURVEY, POINTS_PER_ASCENT = 0.15, 128
# A top can lie between the points of a symmetric stencil, as in silicon. This share of the band's bend is allowed.
HIDDEN_IN_STENCIL = 0.1
# The gap over the width of its bands, under which they are searched for a crossing. Ascents that had stalled on a nodal
# line had left at most 0.02.
NARROW_BESIDE_BANDS = 0.1
# g/W under which a gap is taken for none. It is 0.1 eV in the 3 keV of an all-electron spectrum of light atoms.
NARROWEST_GAP = 3e-5
# The points that show whether the bands vary at all, and those of each part of a survey, which fill whole registers.
FIRST_POINTS, POINTS_AT_ONCE = 4, 16
# The most points of a survey, by dimension, and the most rounds of an ascent. They only bound the time.
MOST_SURVEYED, MOST_ROUNDS = (16, 64, 256), 40
# A stencil's radius changes by these when the top lies inside it and when it does not, so it cannot cycle.
SHRINKING, GROWING = 0.4, 1.3

# ---- Products with vectors

# Tiles under this share of a typical row move a level by about its square, and are most of the cost.
ROUGHNESS = 3e-3
# Of W, added beyond the extreme Ritz values. In a short cell, the k-points may also have missed the extremes.
MARGIN, MARGIN_WITH_K = 0.005, 0.02
# Up to so many bytes, the images of a matrix are kept dense and BLAS sums them. One with a single image is worth that
# copy only up to so many orbitals.
STACKED_BYTES, STACKED_ORBITALS = 1 << 26, 128
# From so many images of a block, a dense matrix for each k is quicker. Beyond so many orbitals it would not fit.
FOLDED_IMAGES, FOLDED_ORBITALS = 10, 5000
# The vectors that fill one register, and the most whose sums stay in the registers.
COLUMNS, MOST_COLUMNS = 8, 32
# The Lanczos steps that bound a spectrum well enough for SP2, and the standard errors allowed in a count of states.
PURIFYING_STEPS, COUNT_SIGMAS = 16, 4

# ---- Dense matrices across ranks

# The side of a block in ScaLAPACK's layout. Its routines are about as quick from 32 to 128.
CYCLIC_BLOCK = 64

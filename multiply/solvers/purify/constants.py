"""The constants of screened purification. `solvers.constants` explains the headings and the symbols."""

# ---- The promise: the audits

# Standard errors that are added to a sampled mean. With 8 samples, Student's t exceeds 3 on one side in 1 case of 100.
SIGMAS = 3
# Orbitals times random vectors. The noise in the energy for each atom falls as the root of this product.
AUDIT_SAMPLES = 8000
# The largest of many rows' estimates is up to twice too large with 8 vectors. A miss under that is audited again.
NEAR_MISS, MOST_AUDIT_COLUMNS = 1.8, 32
# Gauss's quadrature underestimates the mean of 1/ΔE, as its nodes miss the foot of the band. This is the allowance.
QUADRATURE_MARGIN = 2
# Screening spreads its errors over a whole row of X, and a charge feels only those near its atom. A row's norm is
# therefore multiplied by (NEAR_ORBITALS / fill) ** NEAR_POWER. Independent errors would give a power of ½, but the
# many skipped triplets of a long row have one sign. They also show in the electron count, which is added with
# BIAS_WEIGHT. These three gave the tightest estimate, on a grid of trial values, that covered the true charge errors of
# 534 solves: seeds 100 to 149 of the benchmark's families, the molecules of the tests, and periodic water.
NEAR_ORBITALS, NEAR_POWER = 50, 0.25
BIAS_WEIGHT = 12
# The most gaps that a transition energy is credited with. The real molecules of that fit had at most 12.
MOST_SPAN = 30
# At a temperature, the reference has its own Z and F at this share of the threshold, so that its errors are 3% of K's.
REFERENCE_THRESHOLD = 0.03
# Its Lanczos runs end when their last terms are under this many t. A row of K's error is about 10·t long.
REFERENCE_TAIL = 0.3
# The nodes of Gauss's quadrature. The mean of 1/ΔE is smooth, and the margin covers the rest.
AUDIT_STEPS = 8
# At a temperature: the vectors, which are twice those of the ground state as a single atom's mean is bounded; their
# first and most Lanczos steps, which go as W/kT; and the least tolerance that double precision can meet.
THERMAL_COLUMNS, FIRST_THERMAL_STEPS, MOST_THERMAL_STEPS, FINEST = 16, 24, 30_000, 1e-12

# ---- The promise: the edges of the gap, which must give it to within 10%

# Of the gap, for each edge.
EDGE_TOLERANCE = 0.025
# Lanczos steps for each √(W/g). By Kaniel and Paige, an edge is then off by g·(L/28)², where L is the logarithm of the
# number of levels that compete with it; that is 3% of the gap for a hundred.
EDGE_STEPS = 7
# Without X the edges are interior levels, and the steps go as W/g. With 6, the narrow-gap sheets of seeds 100 to 115
# had their gaps within 5%, where X alone had left them up to 47% too wide.
INTERIOR_STEPS = 6
# g/W under which the edges are checked in that way. Those that X alone misjudged in seeds 100 to 113 were under 0.06.
NARROW_GAP = 0.1
# Of the gap: bands that vary by less have no narrow valley, provided that F alone gives the same edges as X does.
FLAT_BANDS = 0.2
# Lanczos steps: those that give a first gap, and the most with X and without it, which only bound the time.
LEAST_EDGE_STEPS, MOST_EDGE_STEPS, MOST_INTERIOR_STEPS = 12, 300, 3000
# In gaps: an origin's distance from its edge, and the span between the two within which X's error counts little.
ORIGIN, WIDEST_SPAN = 2, 12
# The check with F alone starts within this share of the zone, as X has found the valley. A gap that it finds wider by
# the second factor means that its runs have not converged.
FIRST_RADIUS, MOST_INWARDS = 0.04, 1.25

# ---- Thresholds

# Over the accuracy as a share of the energy scale. It is about the loosest with which water needs one attempt.
THRESHOLD_FOR_ENERGY = 5.5
# A charge in a diamond crystallite is off by 7·t, and its estimate is about twice that.
THRESHOLD_FOR_CHARGES = 1 / 16
# In a larger basis the estimate is larger, and the loose steps of Z foretell by how much. This is the work of δ, in
# flops for each orbital times the root of the threshold, up to which the share above will do. Beyond it, the estimate
# grows with this power of the work, up to the last factor. They were fitted to water in three bases, to four other
# liquids in DZVP, and to MoTe₂ and SrTiO₃. The fit is good to a factor of two. It errs high, as misses are dear.
USUAL_WORK, WORK_POWER, MOST_WORK_FACTOR = 1.35e4, 1.25, 48
# At a temperature all errors are of first order. With this share, 12 of seeds 100 to 112 needed one attempt.
THERMAL_THRESHOLD = 0.2
# The occupations change over about this many kT, and F is screened against that width in place of the energy scale.
THERMAL_WIDTH = 30
# A further attempt aims at this share of the goal, but never lowers the threshold by more than the second factor.
AIM, STEEPEST = 0.4, 1e-3
MOST_ATTEMPTS = 8
# At the first, the errors of a product are a tenth of X's gap in SP2's first steps. The second is a few roundings.
LOOSEST, TIGHTEST = 1e-3, 1e-15
# Under this, errors that stop falling are put down to rounding.
NEAR_ROUNDING = 1e-9
# Sixteen epsilons of float32.
TIGHTEST_IN_SINGLE = 2e-6
# The longest row of Z in a minimal and in a polarised basis of water, on which the thresholds above were set.
MINIMAL_BASIS_SIZE, POLARISED_BASIS_SIZE = 1.3, 1.9
# The next three come from tightening each stage alone, in those two bases, and comparing the fall in the errors with
# the rise in the flops. In t: the least that SP2 takes in a large basis; the two products of ZXZᴴ; and Z's series.
LEAST_SCREEN_SHARE = 0.5
BACK_THRESHOLDS = 0.4, 0.7
SERIES_THRESHOLD = 0.6
# All of Z's products. At 1, its errors biased the electron count, and both bases sometimes needed a second attempt.
FACTOR_THRESHOLD = 0.5
# In t: the values of K for which an atom block is kept where H and S have none. A tile that is just kept has values of
# t/24 in the mean square. Leaving out those under this added 0.5% to K's error in water, and 1.6% in Trp-cage.
KEPT_OF_THRESHOLD = 0.1
# That of a solve to rounding, which is 50 epsilons; and that for auditing another solver's K, whose errors are larger.
TO_ROUNDING, ASSESSED_AT = 1e-14, 3e-4
# K is polished while its rotation is within this many goals, as the defect adds a little to what is measured as
# rotation. The polish aims at the second share of the goal, and multiplies the threshold by a factor within the third.
MOST_ROTATION, POLISH_AIM, POLISH_FACTORS = 1.2, 0.3, (0.03, 0.2)

# ---- Products with vectors

# The most that this may be for δ, whose levels matter beside those of ZᴴSZ.
MOST_ROUGHNESS = 0.1
# Over the error that is allowed in a charge: the same for the edges of the gap, which should improve with the accuracy.
EDGE_ROUGHNESS = 3

# ---- The inverse factor of S

# How far an atom's own factor may be from the identity and be left to the tiles. Minimal bases are within it.
NEARLY_ORTHONORMAL = 0.5
# An early step's threshold, over the residual that it will leave anyway. Its errors are about 10·t.
LOOSE_REFINEMENT = 0.02
# The fill of δ in polarised water. Longer rows skip more triplets, and are screened tighter in proportion.
USUAL_FILL = 3000
# Of the residual that is allowed. A polynomial's ripple does not average out, and so biases the electron count.
SERIES_AIM = 0.1
# A residual from which one step of the highest degree reaches 1e-5: (0.15 / 2)⁵ · 4.
LAST_BUT_ONE = 0.15
# No earlier step is screened so as to leave less than this, or than so many t. The last step mends that cheaply.
LAST_RESIDUAL, LAST_RESIDUAL_THRESHOLDS = 0.04, 1500
# The least eigenvalue that 8 Lanczos steps tell from zero: about 1 / (4·8²).
UNRESOLVED_EIGENVALUE = 0.003
# In t: how far below zero screening may take an eigenvalue of ZᴴSZ. A product of dense matrices can be off by 100·t.
NEGATIVE_EIGENVALUE = 300
# Those of S, Z, SZ and the sum, each magnified by the size of Z squared.
OVERLAP_ROUNDINGS = 4
# In t: the length of a row of screening's errors. Rounding in float32 is harmless under it.
SCREENING_NOISE = 10
# Z's longest row over its mean in SrTiO₃ and MoTe₂, on tiles of 24; and the most that smaller tiles make of that.
SIZE_OVER_MEAN = 1.15, 1.6
# Rounding of this size in δ leaves nothing to refine.
LOST_TO_ROUNDING = 0.01
# Lanczos steps on δ, which need only find its ends roughly; and the degree beyond which δ's powers reach too far.
FACTOR_LANCZOS_STEPS, HIGHEST_DEGREE = 8, 4
# The ratio of eigenvalues that one polynomial is fitted to, as over a wider one it ripples; and the residual under
# which the Taylor series is as good as any.
WIDEST_FIT, TAYLOR = 15, 1e-3
# No step should leave a residual over 3, so one over the first has overshot. The spectrum is then widened by the second
# share, and after the third number of such steps the fault is S's.
OVERSHOT, SAFETY, MOST_RETREATS = 5, 0.1, 2
# Each step gains about WIDEST_FIT in the condition, so half of these exhaust double precision.
MOST_FACTOR_STEPS = 24

# ---- SP2

# Errors rotate the occupied subspace by their size over X's gap, so a gap narrower than this is screened tighter.
WIDE_GAP = 0.4
# In t, for each orbital: what screening takes from the trace. The audit measures 0.04 in water and 0.07 in diamond.
TRACE_NOISE = 0.1
# The mean f·(1 − f) of a tile from which one polish is enough at t = 1e-5.
NEARLY_IDEMPOTENT = 1e-3
# The last steps' errors are of first order in the energy, so they take this share of t.
POLISH_THRESHOLD = 0.3
# In t: the rest of the series at which polishing ends; and the defect under which it may have stalled on noise.
POLISH_REMAINDER, DEFECT_NOISE = 2, 30
# The ratio of that series' terms beyond which D is found again. Screening lost too much of silicon's, at 0.3.
SLOWEST_SERIES = 0.15
# A step without folding widens a narrow gap by e to the first power. From a wide gap, the second number of steps give a
# projector. The third are enough for a gap of 1e-10 of the spectrum.
GAP_GROWTH, LAST_SP2_STEPS, MOST_SP2_STEPS = 0.21, 16, 120
# The first is less than an undecided state adds to Tr(X − X²). McWeeny's step divides the levels at ½, so a given
# chemical potential must lie within the second of that.
ONE_STATE, CENTRED = 0.1, 0.2
# A polish converges quadratically, so these many rounds, or terms of its series, mean that it will not.
MOST_POLISHES, MOST_TERMS = 16, 10

# ---- The occupied orbitals of a large basis, set on water in two bases and on five other liquids in DZVP

# The share of the orbitals that may be occupied. At 0.235, polarised water takes 0.7 of the time of purifying.
MOST_OCCUPIED = 0.25
# The fewest orbitals, with periodic images and without. In a smaller system a rough X is as dense as a fine one.
FEWEST_WITH_IMAGES, FEWEST_WITHOUT_IMAGES = 100, 2500
# In t: the threshold of the rough basis and X. They then take about as long as the orbitals do.
ROUGH_BASIS = 60
# The flops of the whole solve over those of the rough basis and X.
WITH_ORBITALS = 2.2
# The distance from the lowest level to the LUMO, in gaps. The steps grow as its root: about 10 where it is 5.
MOST_CONDITION, MOST_ORBITAL_STEPS, ORBITAL_ATTEMPTS = 12, 30, 4
# A trial orbital's least occupation within its tile; and the steps that take their overlap from about 0.5 to over 0.9.
LEAST_OCCUPATION, RAISING_STEPS = 0.2, 2
# The thresholds of the first orbitals and of the first step. Later ones are the third share of C's last change.
FIRST_ORBITAL_THRESHOLD, FIRST_STEP_THRESHOLD, THRESHOLD_FOR_CHANGE = 3e-3, 3e-4, 3e-3
# Of C's threshold: that of the gradient's products, whose errors the preconditioner magnifies.
GRADIENT_THRESHOLD = 0.25
# Of a typical row: the thresholds of the preconditioner, of the direction, and of what only finds the step's length.
PRECONDITIONER_ROUGHNESS, DIRECTION_ROUGHNESS, CURVATURE_ROUGHNESS = 0.03, 0.1, 0.2
# A further attempt multiplies the direction's by this, as an ill-conditioned S can stall the steps.
FINER_DIRECTION = 0.3
# The RMS of the rows of a step that shows a failure. First steps have had up to 0.02.
MOST_CHANGE = 0.1
# The steps end at a change of so many thresholds, or when two of them leave the second share of the slope.
LAST_CHANGE, STALLED = 10, 0.3

# ---- Metals, and gaps that are too narrow

# In orbitals: the fill at which a step, of up to N·fill² flops, costs as much as F's levels at 60 k-points, of 25·N³
# each. X must also have spread beyond F by the second factor, which it does not in a large basis with a wide gap.
FILL_FOR_BANDS, SPREAD_FOR_BANDS = 40, 2
# The fill at which 2,000 Lanczos steps cost about ten products, provided that X has also spread so many times F's fill.
FILL_FOR_LANCZOS, SPREAD = 5000, 10
# A row of this many values makes each product take seconds for every atom.
MOST_FILL = 3e5
# Twice the Lanczos steps halve a bound that no gap holds up, so one that falls by the second share is still closing.
CLOSING_STEPS, STILL_CLOSING = (125, 250, 500, 1000, 2000), 0.75
# Of the gap: a tolerance that is enough to know that there is one.
ROUGH_EDGES = 0.05

# ---- Starting from an earlier result

# These were set on tight-binding MgO and silicon and on Hückel water, in steps of 0.5 to 1 fs at 600 K.
# The most by which a start's threshold may be looser than the first one of a fresh solve.
LOOSER_START = 1.1
# The most that K's error may be over that of the last purified K. Forces have followed it to within a third.
WARM_DEVIATION = 1.5
# Of the gap: how far the levels may have moved against each other before the edges are sought again.
UNSEARCHED = 0.06
# In t: the rotation under which the commutator shows mostly noise. Such a change is found to the second share of itself
# instead, so that self-consistency goes on converging, if that takes no more steps than the third.
UNRESOLVED_CHANGE, RESOLUTION, MOST_RESPONSE_STEPS = 30, 0.02, 24
# In t: the most that a Newton step may leave, which is the cube of its rotation.
NEWTON_REMAINDER = 0.05
# In t: the threshold of the commutator over the gap; that of θ times the iteration's condition; and what the iteration
# may leave of θ, but at most the last share of it. With these, K's error on the blocks of H was 0.5 to 1.2 times that
# of purifying. With twice each it reached twice that, for a tenth less time.
COMMUTATOR_THRESHOLD, ROTATION_THRESHOLD, RESPONSE_REMAINDER, MOST_REMAINDER = 0.8, 2, 0.8, 0.2
# Two earlier changes foretell the next to second order in time. Of F's, tiles over this share of a row are enough.
REMEMBERED_STEPS, REMEMBERED_F = 2, 0.1
# Of the squared change: what a weight of 1 costs in the fit, so that two like changes do not get large opposite ones.
EXTRAPOLATION_DAMPING = 1e-5
# A pass over a stored value takes about as long as this many flops in single precision.
VALUE_FLOPS = 100
# A response makes so many passes over X, and so many for each step. It has this share of purifying's cost to spend on
# them, as its large products take the rest.
RESPONSE_PASSES, RESPONSE_SAVING = (4, 1.2), 0.8
# Lanczos steps on a change of F, whose extremes are needed only roughly.
CHANGE_STEPS = 5

# ---- The Fermi-operator expansion

# In kT: SP2 finds μ to half of this, and one window of the expansion allows 4 kT each way.
FIRST_LEVEL = 16
# In t: the terms that are left out of the series, which should add little to the errors of screening.
SERIES_REMAINDER = 0.03
# An error in one Chebyshev term comes back in each later one, at first with growing weights: 1, 2, 3.
SERIES_GROWTH = 3
# The kT by which μ may move within one window, and the share of Chebyshev's angle at which that is wide enough.
LEEWAY, STRETCHED = 4.0, 0.7
# Chebyshev nodes, which are many times any series' terms; and windows, whose stride doubles and then bisects.
NODES, MOST_WINDOWS = 2048, 80
# Lanczos steps for the bounds, as a series diverges beyond them; and the share of an estimated gap that is trusted, as
# the edges err outwards.
THERMAL_BOUND_STEPS, TRUSTED_GAP = 40, 0.9

# ---- The estimate. Times are in flops of dgemm, and `halomul bench routes` checks them

# Blocks of H count if they are over this share of the energy scale. In water in a minimal basis, X has about 8 times
# their fill at the usual threshold. Its range grows as the logarithm of the threshold.
SIGNIFICANT, LEAST_FILL = 1e-4, 30
FILL_GROWTH, USUAL_THRESHOLD = 8, 6e-5
# A screened solve of that water: its fixed cost, and that of an orbital over its fill to this power.
SCREENED_START, SCREENED_ORBITAL, FILL_POWER = 3e9, 250, 1.5
# That estimate errs low, so diagonalising is preferred until it is this much dearer.
SCREENED_OPTIMISM = 2
# A step of dynamics or self-consistency over a cold solve, until one has been seen. It is from 0.3 to 0.9.
WARM_SHARE = 0.5
# H, S, Z, its adjoint, F, X and a product with its copy.
SCREENED_MATRICES = 8
# A screened flop with its share of all else, in single precision and in double; and an orbital besides.
FLOP_TIME, DOUBLE_FLOP_TIME, ORBITAL_TIME = 0.6, 0.8, 3e6
# A screened solve is given up when it has taken this many times as long as diagonalising would.
MOST_SPENT = 2
# Where K reaches over more cells than this, products take more flops than the k-grid, whatever the size of the cell.
MOST_SCREENED_CELLS = 16
# A grid that proves too coarse shows that K reaches beyond its supercell, and so fills the sphere within that.
FILL_OF_SUPERCELL = 0.5
# Up to so many orbitals a k-point takes a few milliseconds, which is less than a screened solve's start.
FEWEST_ORBITALS = 128

# ---- The forecast of a screened solve, fitted on lattices with random bonds in one to three dimensions

# It may take this time and this share of diagonalising's. It is not made if that allows too few steps for a wide gap.
FORECAST_TIME, FORECAST_SHARE, FEWEST_FORECAST_STEPS = 4e9, 0.1, 60
# A step of the Lanczos method: its fixed time, and that for each value of F.
VECTOR_STEP, VECTOR_VALUE_TIME = 5e6, 50
# Steps times the gap's share of the spectrum: from which a gap shows, and which give a column of X.
RESOLVED_GAP, COLUMN_STEPS = 3.5, 6
# A gap that does not show is taken for this share of the least that would.
UNRESOLVED_GAP = 0.6
# Products screen single orbitals, so they skip a pair of tiles whose columns' norms give this share of the threshold.
ORBITAL_SCREEN = 0.08
# A solve costs this many squares of X, over the gap's share to this power. A narrow gap needs more steps, and often a
# second attempt. The fit is good to a factor of two, and is raised by a quarter, as diagonalising's time is certain.
SQUARES, SQUARES_POWER = 4.2, 0.65
# A Fermi-operator expansion over that, as it works in double precision, seeks μ and audits on a finer basis.
EXPANSION = 4
# Over the flops that made the basis: transforming K back and auditing it; and all the rest, if there is no forecast.
TRANSFORM_BACK, AFTER_BASIS = 0.25, 1.3
# Of the neighbouring cells. An X that fills more of them needs two k-points along an axis.
CONTAINED = 0.8
# Beyond those cells nothing bounds the fill of a second attempt, which a narrow gap makes likely. So the cost rises as
# the fill over theirs, to this power over the gap's share, or at most to the second. Only a few crystals support that.
OVERFLOW_POWER, MOST_OVERFLOW_POWER = 0.35, 5
# Its steps begin with enough for a wide gap, and double up to the second. Its vectors fill one register.
FIRST_FORECAST_STEPS, MOST_FORECAST_STEPS, FORECAST_COLUMNS = 32, 512, 8

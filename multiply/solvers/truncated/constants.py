"""The constants of the solvers within a cut-off. `solvers.constants` explains the headings and the symbols."""

# ---- Starting from an earlier result

# Of H's norm: the change beyond which LNV does not start from the earlier L. A step of dynamics makes about 0.01.
NEARLY_THE_SAME_H = 0.1
# The steps that LNV then takes at least, as its first forecasts know no curvature and are low by about W/g; and the
# share of the tolerance that it aims at, as a search from afar mostly ends well within the tolerance.
RESTARTED_STEPS, RESTARTED_AIM = 4, 0.2

# ---- Purification and S⁻¹

# Hotelling's iteration converges quadratically, so this only bounds the time of a failure.
MOST_INVERSE_STEPS = 100
# Steps, which go as the logarithm of W/g; and the error that, if it has stopped halving, is the cut-off's.
MOST_PURIFYING_STEPS, STALLED = 200, 0.02
# The residual that S⁻¹ may have, as it only starts and steers the search; and the distance from idempotent at which an
# energy is rough.
INVERSE_TOLERANCE, DOUBTFUL = 0.3, 0.015

# ---- LNV

# The steps that L-BFGS remembers, at three matrices each; and the most, which go as the root of W/g.
HISTORY, MOST_LNV_STEPS = 8, 300
# For each state: the roundings that a trace may be off by, and the error in the count that is left alone.
NOISE, COUNT_TOLERANCE = 30, 1e-8
# These keep μ from leaping out of a gap: the least dN/dμ, for each state and per W; and W over μ's longest move.
SOFTNESS, SHIFTS_PER_WIDTH = 1e-4, 500
# The functional has no lower bound. So these lengths of a step are tried until its fall is under the second times the
# forecast, and the search is given up once the count is off by the third share.
STEP_LENGTHS, RUNAWAY, LOST = (1, 0.3, 0.1, 0.02), 4, 0.2

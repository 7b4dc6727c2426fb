"""The constants that all routes share. Each folder's `constants` has its own, with a derivation or with what set them.

Only those under a heading "The promise" can make an answer wrong, and `halomul bench accuracy` checks them. The
others choose how an answer is reached. The audit catches a bad choice, so they cost time and not accuracy.
A threshold is written t, the width of the spectrum W, and the gap g.
"""

# ---- The promise: what is asked

# Charges must be right to 1e-3 at an accuracy of 1e-5 Ha, though H's units are not known. That accuracy is between
# these shares of a usual energy scale (1 and 0.1 Ha), and in no usual unit is it a larger number than in eV.
CHARGE = 1e-3
CHEMICAL_SHARES = 1e-5, 1e-4
CHEMICAL_IN_EV = 2.8e-4

# ---- The promise: rounding

# A rounding is off by 0.2 epsilons in the mean square, so 0.6 is three standard deviations. The errors of equal
# atoms are equal, so nothing is credited for their number.
ENERGY_ROUNDING = 0.6
# Rounding H and S to float32 moved the charges of benzene in aug-cc-pVDZ by 0.2 of the term that this multiplies.
CHARGE_ROUNDING = 0.3

# ---- The arguments

# Of a matrix's norm: the most asymmetry that is put down to the rounding of a file's few digits.
ASYMMETRY = 1e-4
# Times H's energy scale. A temperature above it was surely meant in kelvin.
HOTTEST = 10
# The accuracy for a periodic system when none is named, which in Ha is that of usual DFT; and the error for each atom,
# over the energy scale, at which a result within a cut-off draws a warning.
PERIODIC_ACCURACY, ROUGH = 1e-5, 3e-4

# ---- Estimates

# A usual rate of dgemm, which only puts the estimates in words; and the seconds from which a user may wonder.
FLOPS_PER_SECOND, LONG_WORK = 5e10, 10

# ---- The zero of energy

# The factor by which H must shrink for its zero of energy to be moved. The bases on which the thresholds were set
# would shrink by up to 3.
FAR_ZERO = 4

"""The numbers that both engines use. The first four are part of what a status means."""

import sys

ROUNDING = 8  # units in the last place that w and x may be off by, in the caller's dtype
PULL_ROUNDING = ROUNDING * sys.float_info.epsilon  # the doubt in `A^T a`, per `|column| |a|`
MARGIN = 1e-11  # a problem that is feasible by less than this is called infeasible
NOTHING = 1e-3  # with a centre the optimum may cost 0, so a gap is relative to at least this
FEWER = "use fewer columns, sparse matrices, or the layers of a BranchHull"  # if memory is short

CORRECTIONS = 5  # of the duals, until they suit a general P
FARKAS_STEPS = 50

# ADMM, on a rescaled dense problem. A small rho finds the support soonest, and a larger one then
# settles the duals. After each round, the polish is tried on problems below its misfit.
ROUNDS = ((14, 1.0, 0.1), (18, 2.0, 0.02), (28, 4.0, 0.005), (30, 8.0, 0.0))  # steps, rho, misfit
RELAXATION = 1.6
PENALTY_RATIO = 2.0  # rho_u / rho_v
NEARLY_IN = 0.9  # of the soft threshold: a column above it is part of the likely support

# The interior point.
REACHES = (1.0, 1e6)  # of cold starts. Short columns can put the optimum very far away.
MAX_STEPS = 120
PRECISE = 1e-7  # below this gap, rounding shows and is worth extra work
PATIENCE = 6  # steps without progress near the end, after which a problem is given up
LEAST_DAMPING, MOST_DAMPING = 1e-15, 1e-6
MENDABLE = 1e-11  # a dual residual, per `|column| |a|`, that is left for `mend_duals` to remove
TINY = 1e-100  # added to every diagonal, for unknowns that nothing sees

# The active set. Its springs are finite, so that the system stays definite where more constraints
# are active than there are unknowns, as at exact recovery. Terms away from zero get the inverse
# stiffness, in case there are fewer.
STIFFNESS = 1e8
NEWTON_STEPS = 8  # all on one factor, so each is cheap and gains only a few digits

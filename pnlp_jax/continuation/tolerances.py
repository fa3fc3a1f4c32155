"""Every tolerance of continuation, with its reason. All are in scaled units, for float64."""

# Newton converges quadratically, so after a step this short only rounding error is left.
CONVERGED_STEP = 1e-8
# An equation this small beside its terms cannot improve, however singular the matrix is.
CONVERGED_RESIDUAL = 4e-15
# Rounding in the equations acts like a load of about this length.
LOAD_NOISE = 1e-15
# A watched function within this of zero has no sign.
WATCH_NOISE = 1e-12
# A slope, multiplier or gap below this counts as zero at a located singular point.
ZERO = 1e-8
# A singular value below this marks a loss of rank. At a bifurcation the location is good to
# only about the square root of rounding.
RANK = 1e-6
# A gradient with this share of the largest weight in a dependence can be left out to end it. What
# passes for a dependence may be off by RANK, which puts weights of that order on the others.
CLEAR_WEIGHT = 1e-4
# A watched function that meets zero with less slope than this only grazes it.
GRAZING = 1e-5
# Two located points this close are one.
SAME_POINT = 1e-7
# Bisection towards a bifurcation stops here, while the corrector is still well conditioned.
BRACKET = 1e-4
# A bracket that turns out to hold no bifurcation is narrowed by this factor.
REFINEMENT = 100.0
# Branches that miss each other by less than the square root of this, in a system whose rows are
# balanced, are taken to cross.
IMPERFECTION = 1e-12
# How far from a bifurcation its branches are picked up, unless they bend or meet an event sooner.
PICK_UP = 3e-3
# Two bifurcations this close are one, if they are not simple: Newton's method finds those roughly.
ROUGH = 1e-3
# A path that needs shorter steps than this has stalled.
LEAST_STEP = 1e-10
# The first step of a branch, which has no history to tell it how near the next bifurcation is.
BLIND_STEP = 1e-3
# The same from a plain fold, which is located sharply: a second fold within it would go unseen.
FOLD_STEP = 2e-5
# A variable that has grown by this factor, and beyond this number, is on its way to infinity.
DIVERGENCE = 1e8
# The length of a variable that is measured only against itself. Its square is still a number.
NO_LENGTH = 1e-150
# Newton's method moves an isolated minimiser, as the solver leaves it, by far less than this.
SAME_MINIMISER = 1e-3
# Breaking ties moves an event by less than this.
TIE_SHIFT = 2e-5
# With a smaller lam0 the KKT multipliers, and the sign of the Hessian, have no meaning.
NO_LAM0 = 1e-13

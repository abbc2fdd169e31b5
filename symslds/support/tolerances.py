"""Every tolerance that decides a result. All are ratios, so none depends on the model's units."""

# The promise: a number shown as exact is right to this relative error.
ACCURACY = 1e-6

# A result is accepted if its estimated round-off is below this. The factor of 10 allows for the
# estimate being random.
ACCEPTED_ROUNDOFF = ACCURACY / 10

# Past this estimated round-off, a run and its shadow may go on to the same wrong value, so their
# later agreement shows nothing.
SATURATED = 1e-3

# A recursion has settled once all its remaining steps together cannot move it by more than this.
SETTLED = ACCURACY / 1000

# A shadow run multiplies its numbers by 1 + up to this many times the arithmetic's epsilon. That
# is enough to move a number that has absorbed a small one, as 1e16 + 1 does.
PERTURBATION = 64

# A variance this far below the finest one that the model gives a state is zero on that scale.
NEGLIGIBLE_VARIANCE = 1e-18

# In an error budget, a part this far below the whole may be given as 0.
NEGLIGIBLE_PART = ACCURACY / 1000

# In doubles, a pivot or an eigenvalue of a correlation matrix below this is taken for zero.
RANK_TOLERANCE = 1e-13

# An iteration in doubles has reached its fixed point when it changes by less than this.
CONVERGED = 1e-13

# A product of closed-loop matrices whose entries are all below this has forgotten the start. Its
# eigenvalues are then as small, in any units, and one more squaring leaves nothing.
FORGOTTEN = 1e-80

# A spectral radius this near to 1, computed in doubles, does not tell stable from unstable.
MARGINAL_RADIUS = 1e-10

# In a formula's comparison, floor or %, numbers this near are equal, as 3*0.1 and 0.3 are.
TIE_TOLERANCE = 1e-12

# How far a given covariance may be from symmetric and positive semi-definite, beside its
# variances. Single precision and NumPy's print-out stay within it.
COVARIANCE_TOLERANCE = 1e-6

# How far given probabilities may be from the range 0 to 1, and their sum from 1.
PROBABILITY_TOLERANCE = 1e-9

# A closed form is computed to this relative error, with more digits where doubles do not reach it.
FORMULA_ACCURACY = ACCURACY / 1000

# A value that is right to this relative error has the right sign, which is all that a scan needs.
SIGN_ACCURACY = 0.1

# This far past a critical value, the engine is asked whether the error really is unbounded.
PAST_CRITICAL = 1e-3

# A simulation may well draw none of an event of which it expects fewer than this many.
UNSEEN_EVENTS = 3

# One run carries a simulated mean if it holds this share of it and is this many times the average,
# as the square of a Gaussian error never is. At a step or two that is an outlier, which the
# standard error there allows for. At this share of the steps it is a heavy tail.
CARRYING_SHARE, CARRYING_MULTIPLE, CARRYING_STEPS = 0.05, 100, 0.2

# Round-off spoils a simulated mean square once perturbing the last digits changes this share of it.
FELT_ROUNDOFF = 0.01

# How often a right prediction is said to disagree with its simulation, if the means are normal.
FALSE_ALARM = 0.001

# In tuning, an MSE up to the first of these times the least is nearly as good. One that is over the
# second times the least is much worse.
NEARLY_AS_GOOD, MUCH_WORSE = 1.05, 1.5

# Tuning does not pursue a step in a parameter's coordinate below the first of these, nor a gain in
# the MSE below the second. Two MSEs within the third count as equal. Near a minimum the MSE changes
# as the square of the step.
EXACT_SEARCH, ESTIMATED_SEARCH = (1e-4, 1e-10, ACCURACY), (3e-3, 1e-5, 1e-4)

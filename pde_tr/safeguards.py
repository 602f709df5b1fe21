"""The accuracies of inner solves, and the limits on searches and iterations, that all parts share."""

from math import ceil, log2, log10

from pde_tr.precision import BACKWARD_ERROR, NUMERICAL_ZERO

DEFAULT_RTOL = 1e-6

# The relative errors of solves.
EXACT_SOLVE = 10 * BACKWARD_ERROR  # the least that an iteration is sure to reach
CANCELLING_SOLVE = 1e-10  # [tuned] where the result is a small difference of such solves
STATE_ERROR = 1e-9  # [tuned] the most that a state in full has, whatever the tolerance
SOLVE_NOISE = 100 * STATE_ERROR  # by which two values or derivatives may differ that come from such states
ACCURATE_SOLVE = 1e-8  # [tuned] no step can tell it from an exact one
ROUGH_SOLVE = 1e-3  # [tuned] for a direction or a size, whose error the outer iteration mends
LOOSEST_SOLVE = 0.01  # [tuned] for a correction: a looser one would spoil the contraction by which its error is judged
CHEAP_FORCING = 1e-3  # [tuned] for a model whose actions are cheap, but which is seldom more accurate than this
DIFFERENCE_STEP = 1e-3  # a one-sided difference then has three digits, and a state's error costs it none of them

ARMIJO, WOLFE = 1e-4, 0.1  # c₁, and the c₂ of an accurate search: Nocedal and Wright, section 3.1
MOST_HALVINGS = ceil(-log2(NUMERICAL_ZERO))  # after which nothing is left of a step or an interval
BACKTRACKS = 8  # [tuned] where each costs a solve: the next iteration goes on with the shorter step
MOST_REFINEMENTS = round(-log10(EXACT_SOLVE))  # enough if each gains a single digit
NEWTON_STEPS = 8  # from a near start: quadratic convergence takes six, from one bit to all
MOST_CORRECTIONS = 5  # [tuned] of one point, each for a solve: if they are not enough, the start was too far
MOST_ITERATIONS = 60  # [tuned] of an inner iteration that has its own test: it only ends one that does not converge
PATIENCE = 6  # [tuned] idle iterations that end a level, a grid, a penalty or an inner problem

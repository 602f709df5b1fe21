"""What floating point can resolve. Each is a relative size, rounded to a power of ten."""

EPSILON = 2.0**-53  # the unit round-off
ROUND_OFF = 1e-14  # of a sum's terms: a pairwise sum of n loses log2(n) EPSILON, and each term a few more
# Each of the next two keeps a digit above the one before.
BACKWARD_ERROR = 10 * ROUND_OFF  # of a matrix that is assembled and then factored, or of the terms of its residual
NUMERICAL_ZERO = 10 * BACKWARD_ERROR  # a miss, a difference or an eigenvalue up to this counts as none
HALF_DIGITS = 1e-8  # the root of EPSILON, where a step's own error and its round-off meet, or a cancellation is certain
SINGULAR_SHIFT = 1e-10  # of a singular matrix's diagonal, to make it definite: the solves then keep six digits
CELL_ROUND_OFF = 1e-9  # of what a cell's coordinates give, if the cell is a million times smaller than they are
FILE_PRECISION = 1e-9  # of numbers that have been written out, as in a mesh file: they keep ten digits or more

"""The sizes at which a routine changes its method.

On both sides of each size the routine gives the same answer, to round-off. One method is quicker to
run or to compile for small matrices and the other for large ones, and each size is about where they
crossed on a CPU. The benchmarks `scaling` and `equations` show the effect of moving one.
"""

# Products.

# A product on lanes that sums up to this many terms is one fused loop. A longer one is XLA's dot.
LONGEST_FUSED_SUM_ON_LANES = 12
# A product of single matrices is one fused loop if it sums at most this many terms, and has at most
# half the work of a square product of this size. Any other is XLA's dot.
LONGEST_FUSED_SUM = 16
# A product with twice the digits is split by entries if it has a side up to this long. Any other is
# split by rows and columns, which takes fewer operations and more code.
LONGEST_THIN_SIDE = 8

# Inverses and factors.

# Fewer matrices than this leave little to vectorize over, and are inverted by a LAPACK call each.
FEWEST_LANES = 8
# Below this many matrices, a GPU spends its time on launching kernels. Elimination on lanes takes
# seven for each row and cuBLAS about ten in all, so only the smallest are still inverted on lanes.
FEWEST_LANES_OFF_CPU = 1024
# Up to this many rows, an inverse with pivoting is quicker on lanes than by a LAPACK call each.
LARGEST_PIVOTED_ON_LANES = 10
# Up to this many rows, an inverse without pivoting is quicker on lanes too.
LARGEST_UNPIVOTED_ON_LANES = 64
# That inverse takes this many columns at a step, for a matrix of more than two such blocks.
ELIMINATION_BLOCK = 4
# A Cholesky factor or a triangular solve of up to this many rows is written out, with no loop.
LARGEST_UNROLLED_FACTOR = 2

# Frequency responses and eigenvalues.

# Up to this many states, sI - A is factored at each point, in n^3 work. Above it, A is reduced to
# Hessenberg form once, and each point takes n^2.
LARGEST_FACTORED_AT_EACH_POINT = 16
# Above this many states, the solve in Hessenberg form takes two rotations in each trip of its loop.
LARGEST_ROTATED_SINGLY = 8
# That solve takes this many columns at a time, for a matrix of more than four such blocks.
ROTATION_BLOCK = 12
# A GPU's QR sweep of up to this many rows is written out, which saves the kernels that run its
# loop. A longer one would take too long to compile.
LARGEST_UNROLLED_SWEEP = 8
# Up to this order, the search for a peak gain solves for the gain at every midpoint. Above it, the
# midpoints are ranked first, and only the best three are solved for.
LARGEST_WITH_EVERY_MIDPOINT = 200

# Whole routes.

# Up to this order, the observer route takes the methods with the least code. They take little
# longer to run than the quickest, and the time goes to compiling.
LARGEST_TINY_PLANT = 4
# Up to this order, several plants are sampled side by side. A larger one fills the cache alone.
LARGEST_SAMPLED_TOGETHER = 8
# Up to this order, the quick Riccati solver leaves a slow mode to the thorough one. A larger plant
# nearly always has such a mode, and takes long to solve twice, so there the quick one checks it.
LARGEST_WITHOUT_DRIFT_CHECK = 32
# With no axis longer than this, one problem takes far longer to compile than to solve. So its code
# is not optimized, unless the caller asks for that.
LARGEST_UNOPTIMIZED = 32

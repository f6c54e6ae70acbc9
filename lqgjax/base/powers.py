"""The tolerances, as powers of a dtype's eps: each is the share of the digits that must agree.

For example, ``eps**HALF`` is about 1e-8 in float64 and 3e-4 in float32. A larger power is stricter.
"""

# Rounding the data may move a result this far, and it still has a few digits to report.
TOLERABLE = 0.2
# A check on a cross-check. It is also how far rounding splits a fourfold eigenvalue.
COARSE = 0.25
# The largest error of a refined result that is returned, about 1e-7 in float64.
TRUSTED = 0.45
# What is left of a double root, or of the place of a flat peak.
HALF = 0.5
# After a correction this small, the next would be round-off.
SETTLED = 0.55
# An entry this small beside its terms has cancelled, allowing for growth in an elimination.
CANCELLED = 0.6
# Two results of long computations that are this near are the same.
NOISE = 0.7
# Data may be this far from exact, since a few products made it.
DATA = 0.75
# As near as a search or a well-conditioned solve is sure to come.
FINE = 0.8
# Some hundreds of roundings in float64, and ten in float32.
ROUNDINGS = 0.85
# Round-off in a quantity that is a square, such as a cost or a variance.
SQUARED = 2

"""How slowly a mode may decay and still count as stable, for each judge of stability.

A margin is a power of the dtype's eps. A mode counts as stable if its rate of decay is above
``eps**margin`` times the typical rate of its matrix. So a larger power accepts slower modes. The
figure beside each is that share in float64.

The quick routes have the small powers. What they refuse is not lost, since it goes on to a thorough
route, whose margin then decides.
"""

# 4e-10. The observer route has no refinement, and leaves a slower loop to the general route.
OBSERVER_ROUTE = 0.6
# 1e-11. The quick route to a cost. This is well inside `LOOP`, so it never accepts a loop that the
# thorough route would refuse.
QUICK_LOOP = 0.7
# 1e-13. A closed loop, whose cost is +inf beyond this. It is stricter than `EQUATION` because a
# loop's matrix is formed with rounding, which can move a pole off the axis.
LOOP = 0.82
# 5e-14. The search of `tune` has no thorough route. So it goes on to about `LOOP`, or it would lose
# stiff loops in float32. Its best results are judged again by `LOOP`.
SEARCH = 0.85
# 8e-15. The loop of a Riccati solution. `riccati/stabilizing.py` also tests whether rounding could
# have moved its poles, so this can be nearer to round-off than `LOOP`.
RICCATI = 0.9
# 1e-15. A Lyapunov equation that is given, whose matrix is exact.
EQUATION = 0.95

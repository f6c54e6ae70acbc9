"""The observer route: the quick way to solve for, and to certify, an observer-based controller.

It is the default of `solve` and `certify`. It has no safeguards: it gives a verdict, or hands the
problem to the general route. These are its equations in continuous time, with the inputs and the
outputs scaled so that R and V are identities. N and WV are the plant's cross weights.

The controller has the gains K and L, and its state z estimates x:

    dz/dt = A z + B u + L (y - C z)             u = -K z

With the error e = x - z, F = A - B K and G = A - L C, the loop is block triangular:

    dz/dt = F z + L (C e + v)                   de/dt = G e + w - L v

So its Gramians of order 2n come from equations of order n. The first two are the cost to go P of
the state feedback, and the covariance H of e. Each is the transpose of the other's problem, so
every array here has two *sides* along its first axis: control, and then estimation.

    (1)  F'P + P F + Q + K'K - N K - K'N' = 0
    (2)  G H + H G' + W + L L' - WV L' - L WV' = 0

The *errors* say how far each gain is from the best one against its own Gramian. Both vanish at the
optimum, where (1) and (2) are the Riccati equations. Taking them off the gains is Newton's method.

    (3)  dK = K - (B'P + N')                    dL = L - (H C' + WV)

The covariance of z with e, that of z, and the cost follow:

    (4)  F S_ze + S_ze G' - L dL' = 0
    (5)  F S_zz + S_zz F' + L L' + L C S_ze' + S_ze C'L' = 0
    (6)  J = tr(P W) + tr(K H (K - 2 dK)') - 2 tr(dK S_ze K')

S_ze and every correction in (6) have a factor dK or dL, so nothing cancels near the optimum. In
discrete time A is the increment of a step, each Lyapunov equation gains a product term, and each
loop scales its signals again so that R + B'P B and V + C H C' are identities.

| file | what it does |
|---|---|
| `dual_equations.py` | Stacks the two sides, scales them, and solves their Riccati equations |
| `feedback_cost.py` | Solves (1) to (3) for one side, and polishes its gain by Newton's method |
| `observer_loop.py` | Solves (4) to (6), and gives the gap to the optimum |
| `observer_problem.py` | Samples the Youla problem around the loop, and takes its step |
| `observer_rounds.py` | Repeats those steps until the controller is optimal |
"""

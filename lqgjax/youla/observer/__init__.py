"""The observer route: the quick way to solve for, and to certify, an observer-based controller.

It is the default of `solve` and `certify`. It has no safeguards: it gives a verdict, or hands the
problem to the general route. These are its equations in continuous time, with the inputs and the
outputs scaled so that R and V are identities. N and WV are the plant's cross weights.

The controller has the gains K and L, and its state z estimates x:

    dz/dt = A z + B u + L (y - C z)             u = -K z

The *innovation* is y - C z. If the plant has a D, the controller first takes D u from y, so D
appears nowhere below. With the error e = x - z, F = A - B K and F_e = A - L C, the loop is block
triangular:

    dz/dt = F z + L (C e + v)                   de/dt = F_e e + w - L v

So its Gramians of order 2n come from equations of order n. The first two are the cost to go P of
the state feedback, and the covariance H of e. Each is the transpose of the other's problem, so
every array here has two *sides* along its first axis: control, and then estimation.

    (1)  F'P + P F + Q + K'K - N K - K'N' = 0
    (2)  F_e H + H F_e' + W + L L' - WV L' - L WV' = 0

The *errors* say how far each gain is from the best one against its own Gramian. Both vanish at the
optimum, where (1) and (2) are the Riccati equations. Taking them off the gains is Newton's method.

    (3)  dK = K - (B'P + N')                    dL = L - (H C' + WV)

The covariance of z with e, that of z, and the cost follow:

    (4)  F S_ze + S_ze F_e' - L dL' = 0
    (5)  F S_zz + S_zz F' + L L' + L C S_ze' + S_ze C'L' = 0
    (6)  J = tr(P W) + tr(K H (K - 2 dK)') - 2 tr(dK S_ze K')

S_ze and every correction in (6) have a factor dK or dL, so nothing cancels near the optimum.

The gap to the optimal cost J* is the variance of u + K* x^, for the optimal gains K* and L* and the
Kalman filter's estimate x^. With DK = K - K* and DL = L - L*, it takes one more Gramian:

    (7)  F_e'U + U F_e + K*'K* = 0
    (8)  J - J* = tr(DK S_zz DK') - 2 tr(DK S_ze K*') + tr(DL'U DL)

Discrete time differs in four ways.

- A is the increment of a step, so each equation ``M X + X M2 + ... = 0`` gains the term ``M X M2``.
  The best gains in (3) are those of the discrete Riccati equations, and S_ze in (5) becomes
  (I + F) S_ze.
- Each loop scales its signals again, so that R + B'P B and V + C H C' are identities.
- The cost has a constant term, which is the plant's ``constant_cost``.
- The controller may have a *direct gain* G, with u = -K z + G (y - C z). Its error is dG. Then e
  reaches u through K + G C, and the innovation reaches z through L + B G. These *acting* gains
  replace L in (4) and (5), and K in the last term of (6). Likewise K* + G C replaces K* in (7) and
  (8). F, F_e and the differences of gains stay as they are. The cost has the further term
  tr(G (2 dG - G)'), and the gap has the squared norm of G - G*.

| file | what it does |
|---|---|
| `dual_equations.py` | Stacks the two sides, scales them, and solves their Riccati equations |
| `feedback_cost.py` | Solves (1) to (3) for one side, and polishes its gain by Newton's method |
| `observer_loop.py` | Solves (4) to (8): the cost, and the gap to the optimum |
| `observer_problem.py` | Samples the Youla problem around the loop, and takes its step |
| `observer_rounds.py` | Repeats those steps until the controller is optimal |
"""

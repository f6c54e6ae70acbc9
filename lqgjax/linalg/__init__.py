"""Lyapunov, Sylvester and Riccati solvers that compile, batch and differentiate.

JAX's Schur decomposition runs only on a CPU and has no derivative, eigenvectors fail on repeated
poles, and Kronecker products cost n^6. So an ordinary equation takes only products and inverses.

- Doubling solves it, and refinement corrects the solution from residuals in extended precision. A
  solution that cannot reach about seven digits in float64 is a failure.
- In dense, ill-conditioned coordinates the linear solvers run again on a real Schur form, and the
  Riccati solvers on a Hessenberg form.
- A descriptor E is first made diagonal by complete pivoting, which keeps slow modes clear of the
  round-off of fast ones. Complex data is solved as real data of twice the size.
- With a tiny R, convergence does not show that X stabilizes, so a Newton step tests the loop. An X
  for which ``R + B'X B`` is singular to working precision is refused. So is one that came slowly,
  if rounding could move its poles by a fifth of their distance from the axis.
- Small matrices are first inverted without pivoting, and the residual catches the rare loss.
- Derivatives are implicit: one more Lyapunov or Sylvester equation.

No tolerance is absolute. A mode that decays more slowly than about 1e-15 times the matrix's typical
rate, or 1e-14 for a Riccati equation, counts as not stable in float64. In discrete time that rate
is at least 1 a step. With ``stable=False`` an equation counts as singular if rounding A and B could
move X by 0.07%, or by 4% in float32.
"""

from .linear_equations import solve_discrete_lyapunov, solve_lyapunov, solve_sylvester
from .riccati_equations import solve_care, solve_dare

__all__ = [
    "solve_care",
    "solve_dare",
    "solve_discrete_lyapunov",
    "solve_lyapunov",
    "solve_sylvester",
]

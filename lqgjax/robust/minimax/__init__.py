"""H-infinity design: the controller that minimizes the peak gain from w to z of

    dx/dt = A x  + B1 w  + B2 u
    z     = C1 x + D11 w + D12 u
    y     = C2 x + D21 w + D22 u

A *level* gamma is *reached* if some stabilizing controller keeps that gain below it. All the work
is in the s-plane, to which a discrete problem is mapped without changing any gain.

| file | its job |
|---|---|
| `h_infinity_design.py` | The public function, its result and its messages |
| `candidates_in_turn.py` | Its stages, and the verdict on each controller |
| `mixed_weights.py` | `mixed_sensitivity`, which makes the problem from a plant and weights |
| `four_blocks.py` | The problem's matrices, and what can be done to them |
| `s_plane_form.py` | The way from either time domain to the s-plane, and a controller's way back |
| `level_test.py` | Whether a level is reached, from two Riccati equations |
| `level_search.py` | The least level, by bisection |
| `central_controller.py` | A controller that reaches a level |
| `regularization.py` | Regular problems whose least levels enclose that of a singular one |
| `point_bounds.py` | Levels that are out of reach because of one frequency |
"""

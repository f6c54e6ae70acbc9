from .fit_page import model_fit as model_fit
from .loop_page import overview as overview
from .loop_page import responses as responses
from .order_curve import cost_by_order as cost_by_order
from .robustness import controller_bode as controller_bode
from .robustness import sensitivity as sensitivity
from .robustness import trade_off as trade_off
from .sweep_outcomes import sweep_summary as sweep_summary

from .robust import controller_bode as controller_bode
from .robust import sensitivity as sensitivity
from .robust import trade_off as trade_off
from .sweeps import sweep_summary as sweep_summary

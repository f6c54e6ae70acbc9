from .driver import sweep as sweep
from .generators import random_plants as random_plants
from .results import Results as Results
from .sources import Generated as Generated
from .summary import Summary as Summary

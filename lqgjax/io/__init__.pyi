from .controller_files import load_controller as load_controller
from .interop import as_controller as as_controller
from .interop import as_plant as as_plant
from .interop import to_control as to_control
from .interop import to_scipy as to_scipy
from .models import load_plant as load_plant
from .saving.saved import load as load
from .saving.saved import save as save

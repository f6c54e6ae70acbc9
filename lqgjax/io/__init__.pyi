from .models import load_controller as load_controller
from .models import load_plant as load_plant

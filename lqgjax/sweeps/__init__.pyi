from .families import random_plants as random_plants

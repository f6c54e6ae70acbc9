"""Plants, controllers and the loop that they make."""

"""What `Plant` is made with: the checks of its weights, its names, its tree and its faults."""

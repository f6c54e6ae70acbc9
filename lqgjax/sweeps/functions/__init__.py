"""A user's function as the method of a sweep: running it, and knowing it again later."""

"""Transfer functions of fixed size, on orthonormal bases."""

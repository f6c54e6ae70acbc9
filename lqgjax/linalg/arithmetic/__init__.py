"""Arithmetic on small matrices: sums, products, inverses, and twice the working digits."""

"""Eigenvalues, the changes of coordinates that prepare for them, and the resolvent."""

"""Controllers as C code."""

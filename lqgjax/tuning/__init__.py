"""The best controller of a given order or structure, from many starts."""

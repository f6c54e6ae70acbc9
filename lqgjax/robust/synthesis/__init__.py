"""`design`: specifications, and the convex program that meets them."""

"""The convex problem in the Youla parameter, and the methods built on it."""

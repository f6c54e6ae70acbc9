"""The quick route."""

"""Step 3: from transfer functions and delays to matrices."""

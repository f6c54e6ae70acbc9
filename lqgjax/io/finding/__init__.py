"""Step 2: which variables are the model, and what the others say of it."""

"""What every layer shares: errors, statuses, input checks, tolerances, and helpers for JAX."""

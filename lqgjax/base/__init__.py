"""What every layer shares: errors, statuses, input checks and compilation."""

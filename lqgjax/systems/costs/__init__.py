"""The two routes to a loop's cost and Gramians. The layers above enter at `loop_cost`."""

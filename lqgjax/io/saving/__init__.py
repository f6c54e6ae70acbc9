"""The files that lqgjax writes itself."""

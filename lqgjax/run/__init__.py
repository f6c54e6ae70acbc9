"""The runner: all that knows of batches, blocks, threads, devices and the cache."""

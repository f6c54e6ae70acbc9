"""A sweep's folder on disk: its manifest, and a Parquet file for each chunk."""

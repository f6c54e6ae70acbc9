"""The limits that keep any file from taking long or much memory. docs/files.md lists them."""

MAX_FILE_BYTES = 256 * 2**20
MAX_TEXT_BYTES = 64 * 2**20
MAX_TOML_BYTES = 2 * 2**20
# YAML is slower to parse than JSON. This many values are enough for an A and an E of MAX_ORDER.
MAX_YAML_VALUES = 2**23
MAX_UNPACKED_BYTES = 512 * 2**20
MAX_NESTING = 32
MAX_VARIABLES = 20_000
# The variables inside cell arrays, struct arrays and lists are counted apart.
MAX_ARRAY_VARIABLES = 200_000
MAX_ORDER = 2000
# The index of a descriptor model. Each step of it takes as long as the first, and few have over 3.
MAX_INDEX = 12
MAX_MODELS = 10_000
# The entries of A, summed over the models of a batch.
MAX_BATCH_ENTRIES = 2**24
# The degree of a transfer function, without its poles at the origin. The first limit is for one
# that is given by coefficients, and the second for one that is given by roots.
MAX_DEGREE, MAX_POLES = 150, 500
# The number of a transfer matrix's entries, and of their poles in all.
MAX_CHANNELS, MAX_MATRIX_POLES = 1024, 2500
# A log's cells in all, its columns, and its samples once they are on an even grid.
MAX_LOG_CELLS, MAX_LOG_COLUMNS, MAX_LOG_SAMPLES = 2**25, 4096, 10**7

"""The stated limits. Input past one is refused before any long work."""

MAX_BETA = 8
MAX_ARMS = 12
MAX_STAGES = 16
MAX_VARIANTS = 20_000  # in a scan, over all its experiments
MAX_OUTCOMES = 100
MAX_COVARIATE_COLUMNS = 200
MAX_CATEGORIES = 100
MAX_SEGMENTS = 1000
MAX_ROLLOUTS = 101
MAX_LOOKS = 1_000_000
MAX_PARTY_COLUMNS = 100
MAX_LAUNCH_SEGMENTS = 50
MAX_PLACES = 100_000
MAX_SCHEDULE_ROWS = 2_000_000
MAX_MAGNITUDE = 1e50  # fourth powers of scores must stay finite
LEAST_P = 1e-9
MAX_LINE_BYTES = 1 << 20
MAX_INDEX_LINE_BYTES = 1 << 28  # a row of an edge index
MAX_REMOTE_TEXT_BYTES = 1 << 30  # Spark hands a task such a file as one value
MAX_COEFFICIENT_DEGREE = 20
DEFAULT_MAX_PAIRS = 500_000_000
DEFAULT_WORKER_MEMORY = 10**9  # what serverless compute allows a Python function
LEAST_WORKER_MEMORY = 250_000_000
# Peak memory of an analysis, for each byte of text and each row of a typed file. See docs/inputs.md.
BYTES_PER_TEXT_BYTE = 12
BYTES_PER_ROW = 200

"""The stated limits on files. Each is far above real use, and docs/formats.md lists them."""

MODEL_FILE_BYTES = 2**20
EXPRESSION_CHARACTERS = 10_000
NESTING = 64
EXPONENT = 64
STATES = 1_000  # and as many inputs, observations and shared noises
DEFINITIONS = 10_000  # each of parameters, expressions and reactions

DATA_FILE_BYTES = 2**30  # for a workbook, also once unpacked
COLUMNS = 16_384
CELLS = 200_000_000
HEADER_SEARCH_ROWS = 200
EXPERIMENTS = 10_000

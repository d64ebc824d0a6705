"""How much input hiar accepts. docs/data.md and docs/formats.md list these."""

FILE_BYTES = 64 << 30
VALUES = 2_000_000_000  # in one file; a week of nine axes at 100 Hz has 0.6 billion
COLUMNS = 2048
LINE_BYTES = 128 << 10
HEAD_BYTES = 512 << 10  # the samples must start within this
RATE_HZ = 50_000
AUDIO_RATE_HZ = 384_000
SPAN_DAYS = 400
FILES = 1000  # in one recording or archive
SENSORS = 256  # in one file
CLASSES = 10_000  # in one label column
RECORDINGS = 1_000_000  # in one table, or files under one pattern
LABELS = 2_000_000  # in one file
EXPANSION = 200  # an archive may unpack to this many times its size ...
FREE_EXPANSION_BYTES = 64 << 20  # ... or to this much, whatever its size
TEXT_BYTES = 256 << 20  # a label file, or recordings.csv
CONFIG_BYTES = 4 << 20
JSON_BYTES = 256 << 20
JSON_VALUES = 20_000_000  # Each takes some 100 bytes of memory while the file is read.
PARTS = 5000  # the sheets of a workbook, or the variables of a MATLAB, HDF5 or NumPy file
NESTING = 20  # of groups, structs and cells

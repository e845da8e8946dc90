"""Exit statuses. A subcommand returns one."""

DONE = 0
BAD_INPUT = 1
BAD_USAGE = 2
TOLERANCE_NOT_MET = 3
INTERRUPTED = 130

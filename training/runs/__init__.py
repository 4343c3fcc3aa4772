"""A run under Lightning: its modules, checkpoints, resuming and output files."""

"""Worst groups on test rows: the tasks, and peers that are tuned on validation rows."""

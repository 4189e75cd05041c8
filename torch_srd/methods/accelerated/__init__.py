"""The default method on full batches. `step` shows a whole step."""

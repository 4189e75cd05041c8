"""The default method on full batches."""

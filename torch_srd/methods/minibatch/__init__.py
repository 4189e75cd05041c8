"""The default method on one batch of many."""

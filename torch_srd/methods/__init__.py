"""Step control: one file for each method, and the metric."""

"""Step control: one folder for each method."""

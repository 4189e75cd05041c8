"""What a closure may return: its layout, groups, weights and wrappers."""

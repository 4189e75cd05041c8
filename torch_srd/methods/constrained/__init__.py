"""Full-batch steps under constraints or bounds, around the accelerated step."""

"""An objective as the solver sees it: a sum of terms, on float64 arrays."""

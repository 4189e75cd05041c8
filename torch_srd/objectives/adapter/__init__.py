"""An objective as the solver sees it: its terms, weight set, smoothing and curvature."""

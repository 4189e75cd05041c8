"""Full-batch steps on the residuals of a network. `choice` says when they are taken."""

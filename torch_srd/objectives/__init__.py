"""The public objectives h, each with its formula."""

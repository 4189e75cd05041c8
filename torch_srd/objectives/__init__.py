"""Objectives: h, its maximiser and its feasible set."""

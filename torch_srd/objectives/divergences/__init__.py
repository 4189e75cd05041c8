"""Risks over samples whose weights stay near uniform ones, in a φ-divergence."""

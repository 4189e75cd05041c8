"""The numerics behind the φ-divergences and shift costs."""

"""Judging and tuning by data that training does not see."""

"""Benchmarks for torch_srd, and the problems that they share with the tests."""

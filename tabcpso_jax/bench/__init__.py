"""Run suites, and compare the results of any algorithms."""

"""The scripts behind each figure. Run one from the top folder, as in `python -m experiments.benchmarks.large`."""

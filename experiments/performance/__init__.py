"""Time, memory and counts of kernels."""

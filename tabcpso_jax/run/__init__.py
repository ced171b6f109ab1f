"""The host's side: precision, compiling, batches over cores and devices, progress and checkpoints."""

"""Running the core: compiled programs and their cache, batches, devices, hosts, workers and checkpoints."""

"""The search of a front under way, and the two engines that answer it."""

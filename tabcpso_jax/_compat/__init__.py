"""Every use of JAX's insides, and of XLA's. Each file says what ends the need for it."""

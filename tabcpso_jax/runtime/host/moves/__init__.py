"""The moves that live on the host. `host.move` says what one is, and `host.run` in which order they claim turns."""

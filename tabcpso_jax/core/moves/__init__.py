"""The moves of the default method. `hybrid.move` says what a move is, and `runtime.strategy` which ones run."""

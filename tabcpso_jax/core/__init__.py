"""One run, as pure functions of arrays. Nothing here imports another part of the package."""

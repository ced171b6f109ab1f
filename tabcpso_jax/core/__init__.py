"""One run as pure functions of arrays. Nothing here knows of names, files or devices."""

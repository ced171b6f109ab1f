"""Files: their formats and versions, and writing them safely."""

"""All that knows of older files. Each is upgraded once, as it is loaded, and no other code meets its old form."""

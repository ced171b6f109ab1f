"""From the user's words to one checked function of a flat vector."""

"""The paper's experiments, the readings of its text, and what each part is worth."""

"""For a model with few digits or noise. These are pure functions too, but of NumPy arrays: their sizes vary."""

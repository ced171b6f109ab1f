"""A model as a graph of scalar expressions, which NumPy evaluates and whose form can be read."""

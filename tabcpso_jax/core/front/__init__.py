"""Several objectives: the paper's archives on a front, local searches onto it, and where its points should lie."""

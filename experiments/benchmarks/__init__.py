"""How often the optimum is found, beside other optimisers."""

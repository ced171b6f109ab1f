"""The search of a fit under way, and what gives it residuals."""

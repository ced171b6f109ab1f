"""`Result`, its explanation, its files and its pictures."""

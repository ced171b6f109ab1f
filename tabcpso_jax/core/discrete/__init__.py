"""What integer variables need."""

"""What flows between the stages, and the arithmetic on it."""

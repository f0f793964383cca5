"""What several definitions use."""

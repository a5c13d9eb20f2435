"""What a user gets back, and does with it."""

"""Step 1: one forward pass, to learn which layer feeds which."""

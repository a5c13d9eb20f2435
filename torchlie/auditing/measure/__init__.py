"""Step 2: forward passes on transformed inputs, and each layer's errors."""

"""What needs no hooks and no trace: the direct check, and all that rests on it alone."""

"""Step 3: from errors to verdicts, blame and causes."""

"""What the caller has asked for, which every step reads."""

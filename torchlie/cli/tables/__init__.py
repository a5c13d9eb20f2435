"""Text tables: bytes to records, the layout of the first ones, and then the numbers."""

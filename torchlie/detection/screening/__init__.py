"""`detect_batch` with `out=`: a job that keeps its fits in a folder, and goes on after a kill."""

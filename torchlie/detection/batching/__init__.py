"""Running a detector on many clouds, or on many parts of one."""

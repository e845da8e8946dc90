"""Planning and running a job that does not fit in memory."""

"""Files in and out. No mathematics."""

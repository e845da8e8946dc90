"""What every layer needs: errors, messages, memory, threads and compiled code."""

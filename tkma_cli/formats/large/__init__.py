"""Images that are read and written box by box, and the work folder of a run on one."""

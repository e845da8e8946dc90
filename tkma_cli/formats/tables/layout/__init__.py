"""What a sheet of any format holds: its header, and a table or a list of triplets."""

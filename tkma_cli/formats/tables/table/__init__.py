"""A sheet as a table (wide form): its data rows, and what each column holds."""

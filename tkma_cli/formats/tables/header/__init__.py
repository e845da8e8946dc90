"""Finding the header of any sheet, under its titles and above its data."""

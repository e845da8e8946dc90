"""Tables, ratings and matrices in files. `reader` and `writer` are the ways in and out."""

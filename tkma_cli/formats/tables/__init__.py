"""Tables, ratings and matrices in files. Commands call `reader` and `writer`.

Each format (`text`, `excel`, `parquet`, `arrays`) gives a `Sheet` of cells as they were written.
`layout` finds the header, rows and columns in any sheet, and `cells` parses and spells values.
"""

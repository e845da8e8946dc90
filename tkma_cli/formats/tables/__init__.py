"""Tables, ratings and matrices in files. Commands call `reader` and `writer`.

Each format (`text`, `excel`, `parquet`, `arrays`) gives a `Sheet` of cells as they were written.
In any sheet, `header` finds the columns' names, `table` or `triplets` reads the data under them,
and `cells` parses and spells the values.
"""

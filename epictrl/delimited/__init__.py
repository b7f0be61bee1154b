"""CSV and TSV text as people save it: rows of cells, and the numbers in them."""

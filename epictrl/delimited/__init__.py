"""Tables as people save them (delimited text, workbooks, compressed files): rows of cells, and the numbers in them."""

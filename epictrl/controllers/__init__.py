"""One module or package for each controller: its law, its design and its proof."""

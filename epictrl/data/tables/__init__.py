"""Tables of counts, as agencies publish them and people save them."""

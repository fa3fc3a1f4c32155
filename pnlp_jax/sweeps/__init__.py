"""Many minimisers at once: their order, their neighbours, and the lanes that solve them."""

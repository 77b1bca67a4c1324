"""Each way to make links: from a `lattice`, `points`, `polygons`, `listings` or `files`.

`edge_tables` catches edge lists that were misread.
"""

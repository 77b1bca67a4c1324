"""Each way to make links: from a `lattice`, `points`, `polygons`, `listings` or `files`."""

"""How either kind of results is shown."""

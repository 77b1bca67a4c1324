"""All reliance on patsy, and on the Python code in a formula."""

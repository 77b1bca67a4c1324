"""What is in the model but is not observed: the values in gaps, and unit effects."""

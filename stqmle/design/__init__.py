"""The response and the design as arrays, never written out as NT x k. No labels, and no model."""

"""The diagnostics, and the summary's notes."""

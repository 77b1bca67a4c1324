"""Monte Carlo and real-data checks that are too long for the test suite."""

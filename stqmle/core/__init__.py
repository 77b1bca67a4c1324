"""The numerical core: arrays in, frozen records out."""

"""Filling the gaps in a stack of images, or in one: `stqmle.fill`.

Start at `model.fill`, which reads from top to bottom. `stack` reads the data as images. `one_image`
fills an image from its own clear cells and some regressors, and `references` makes the other images
those regressors. `in_time` predicts an image that is wholly cloudy. `self_check` hides clear cells,
to measure the errors and calibrate the intervals. `parallel` runs the images side by side, and
`results` labels the fills.
"""

from stqmle.filling.model import fill
from stqmle.filling.results import FillResults

__all__ = ["FillResults", "fill"]

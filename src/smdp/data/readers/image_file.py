"""A picture: (rows, columns), or (3, rows, columns) if it has colour. Values are as stored."""

from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from smdp.data.readers.archive import Archive, Loaded
from smdp.support.errors import SmdpError


def open_image(path: Path) -> Archive:
    with Image.open(path) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise SmdpError(f"{path} holds several pictures. Save a folder with one file a frame.")
        grey = Image.getmodebase(image.mode) == "L"
        shape = (3,) * (not grey) + (image.height, image.width)
        archive = Archive(path, f"{image.format} picture", {})
    archive.arrays[""] = Loaded(path, shape, "", partial(_load, path, grey), archive.cache)
    return archive


def _load(path: Path, grey: bool) -> np.ndarray:
    with Image.open(path) as image:
        if grey:
            return np.asarray(image.getchannel("L") if image.mode == "LA" else image)
        return np.moveaxis(np.asarray(image.convert("RGB")), -1, 0)

"""What the accessor's groups of methods share."""

import pandas as pd


class FrameHolder:
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

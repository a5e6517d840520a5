from svgeo._accessor.base import FrameHolder


class FileMethods(FrameHolder):
    pass

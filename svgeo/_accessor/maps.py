from svgeo._accessor.base import FrameHolder


class MapMethods(FrameHolder):
    pass

from svgeo._accessor.base import FrameHolder


class StatisticsMethods(FrameHolder):
    pass

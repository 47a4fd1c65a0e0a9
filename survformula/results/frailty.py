"""placeholder"""


class HazardFrailty:
    pass

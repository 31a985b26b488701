"""Which units on a line to take, so that paired in order they are closest to fixed anchors.

The anchors are the units of the other arm. The method is dynamic programming on a convex, piecewise
linear cost that is stored by its slopes, known as the slope trick.

Walk along the line. At a position t, let S units have been taken and A anchors passed. Then |S - A|
pairs span t, so the total distance is the integral of |S - A| over t.

The least cost so far is a convex function of S. It is therefore known from its *slopes*, the extra
cost of taking one more unit, of which there is one for each optional unit passed. The A lowest
slopes belong to units that an anchor is waiting for, and fall as t advances. The others rise. So
the slopes never change order, a new unit enters with the slope 0, and the units with the lowest
slopes are those to take.
"""

from collections import deque

# A slope moves as fast as t, so it is stored as the t at which it is 0, beside its unit's place.
_Slope = tuple[float, int]


class Slopes:
    """The extra cost of taking each optional unit passed so far on the line, in sorted order.

    These slopes are in four queues, so that every change is at the end of one. In ascending order
    they are ``falling_negative`` and ``falling_positive`` from the front, then ``rising_negative``
    and ``rising_positive`` from the back.
    """

    def __init__(self) -> None:
        self.falling_negative: deque[_Slope] = deque()
        self.falling_positive: deque[_Slope] = deque()
        self.rising_negative: deque[_Slope] = deque()
        self.rising_positive: deque[_Slope] = deque()
        # The anchors passed, less the units that are taken for sure or whose slopes fall.
        self.waiting = 0

    def pass_anchor(self, t: float) -> None:
        """Pass a unit of the other arm at t. If it lacks a partner, one more slope falls."""
        self.waiting += 1
        if self.waiting > 0 and (self.rising_negative or self.rising_positive):
            self._start_falling(t)

    def pass_units(self, t: float, nudge: float, place: int, sure: int, optional: int) -> None:
        """Advance along the line to a cell at t, and add a slope of 0 for each optional unit there.

        A slope is the extra total distance from taking a unit as a match. The slope falls as t
        advances if a unit of the other arm (an anchor) is waiting for a partner, and otherwise
        rises. Each slope is stored as the t at which it is 0. ``waiting`` is the number of anchors
        passed, less the units that are taken for sure or whose slopes fall.

        The cell (a set of identical rows) has the number ``place``. It holds ``sure`` units that
        must be taken, and ``optional`` units that may be taken. ``nudge`` is a tiny shift whose
        sign decides a tie with earlier units.
        """
        # Slopes that have crossed 0 since the last cell change queues.
        while self.falling_positive and self.falling_positive[0][0] < t + nudge:
            self.falling_negative.append(self.falling_positive.popleft())
        while self.rising_negative and self.rising_negative[0][0] < t - nudge:
            self.rising_positive.append(self.rising_negative.popleft())

        self.waiting -= sure
        if self.falling_positive:
            # The new slopes of 0 lie among the falling ones.
            self.falling_negative.extend([(t, place)] * optional)
            self.waiting -= optional
        else:
            self.rising_positive.extend([(t, place)] * optional)

        # Turn slopes until as many fall as there are anchors to answer, or none is left to turn.
        while self.waiting < 0 and (self.falling_positive or self.falling_negative):
            self._start_rising(t)
        while self.waiting > 0 and (self.rising_negative or self.rising_positive):
            self._start_falling(t)

    def take_lowest(self) -> int:
        """Settle that the unit with the lowest slope is taken, and return its place."""
        if falling := self.falling_negative or self.falling_positive:
            return falling.popleft()[1]
        self.waiting -= 1
        return (self.rising_negative or self.rising_positive).pop()[1]

    def refuse_highest(self) -> None:
        """Settle that the unit with the highest slope is not taken."""
        if rising := self.rising_positive or self.rising_negative:
            rising.popleft()
        else:
            (self.falling_positive or self.falling_negative).pop()
            self.waiting += 1

    def _start_falling(self, t: float) -> None:
        """Turn the lowest rising slope. It keeps its value, so its zero is mirrored in t."""
        zero, place = (self.rising_negative or self.rising_positive).pop()
        self.falling_positive.append((2 * t - zero, place))
        self.waiting -= 1

    def _start_rising(self, t: float) -> None:
        """Turn the highest falling slope."""
        zero, place = (self.falling_positive or self.falling_negative).pop()
        self.rising_negative.append((2 * t - zero, place))
        self.waiting += 1

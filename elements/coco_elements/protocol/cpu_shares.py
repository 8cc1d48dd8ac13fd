"""The paper's rule for dividing a core (section IV), after reservations are served."""

from collections.abc import Sequence


def divide(needs: Sequence[float], reservations: Sequence[float]) -> list[float]:
    """Each element's share of the core, given the share that its arrival rate would need.

    The paper slows all elements by one factor C + 1, chosen so that the shares add up to 1.
    With cost linear in rate, that factor is the unserved need over the room that is left.
    """
    served = [min(pair) for pair in zip(needs, reservations, strict=True)]
    room = 1 - sum(served)
    unserved = sum(needs) - sum(served)
    if room <= 0 or unserved <= 0:
        return served
    slowdown = unserved / room  # C + 1
    return [first + (need - first) / slowdown for need, first in zip(needs, served, strict=True)]

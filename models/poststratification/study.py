"""The figures on this card: shares by county and school level, and calibration."""

from models.poststratification.calibration import calibration
from models.poststratification.simulation import on_schools
from models.zoo import card_beside

if __name__ == "__main__":
    card = card_beside(__file__)
    for part in (on_schools, calibration):
        if card.wants(part.__name__):
            part(card)

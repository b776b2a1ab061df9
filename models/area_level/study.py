"""The figures on the area-level card: ``python -m models.area_level.study``."""

from models.area_level.calibration import calibration
from models.area_level.extensions import rates, spatial
from models.area_level.simulation import on_schools, paper, zero_variance
from models.zoo import card_beside

if __name__ == "__main__":
    card = card_beside(__file__)
    for part in (on_schools, rates, spatial, calibration, paper, zero_variance):
        if card.wants(part.__name__):
            part(card)

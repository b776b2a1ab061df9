"""The figures on the unit-level card: ``python -m models.unit_level.study``."""

from models.unit_level.calibration import calibration
from models.unit_level.defaults import default_form, validation
from models.unit_level.pseudo_eblup import pseudo_eblup
from models.unit_level.simulation import on_schools, paper, shapes
from models.unit_level.unknown_matrices import unknown_matrices
from models.zoo import card_beside

if __name__ == "__main__":
    card = card_beside(__file__)
    parts = (paper, on_schools, shapes, default_form, unknown_matrices, validation)
    for part in (*parts, pseudo_eblup, calibration):
        if card.wants(part.__name__):
            part(card)

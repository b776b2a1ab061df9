"""The unit-level model: microdata with misclassified or noisy covariates.

``factory.py`` takes three steps: ``read.py``, ``choose/`` and ``build/``. After sampling,
``predict/`` makes the estimates. They share the record in ``data.py``, the equations in
``hierarchy.py``, and the merging of like units in ``cells.py``.
"""

"""The parts of calibrated nearest neighbours."""

"""Array algorithms that know nothing of labels or models."""

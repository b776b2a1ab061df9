"""How accurate each method is, judged from its one survey. docs/accuracy.md has the method."""

"""Specs: a TOML file in, a folder of outputs out. The command line is their only caller."""

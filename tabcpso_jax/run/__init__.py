"""The module that pickles of format version 1 name. Nothing else uses it."""

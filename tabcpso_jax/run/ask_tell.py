"""Where pickles of format version 1 look for `AskTell`."""

from ..api.ask_tell import AskTell

__all__ = ["AskTell"]

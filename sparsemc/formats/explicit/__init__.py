"""The explicit files of PRISM and Storm: a ``.tra`` file and its companions."""

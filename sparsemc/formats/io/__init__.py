"""Bytes and text, to and from files: compression, encodings, tokens and safe writing."""

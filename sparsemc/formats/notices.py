"""The names of options as messages spell them for Python and the command line."""

AS_CTMC = 'kind="ctmc" (--kind ctmc)'
AS_DTMC = 'kind="dtmc" (--kind dtmc)'
TRANSPOSE = "transpose=True (--transpose)"
NORMALIZE = "normalize=True (--normalize)"

#: Characters of a file's own text that a message repeats.
_LONGEST_QUOTE = 60


def as_format(name: str) -> str:
    """How to ask for a format."""
    return f'format="{name}" (--format {name})'


def quoted(text: str | bytes) -> str:
    """A piece of a file for a message: short, and with control characters spelled out."""
    piece = text[:_LONGEST_QUOTE]
    shown = piece.decode(errors="replace") if isinstance(piece, bytes) else piece
    return repr(shown + "..." * (len(text) > _LONGEST_QUOTE))

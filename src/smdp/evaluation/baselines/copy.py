"""The least that any method must beat: the end state itself."""

METHODS = {"copy": lambda bench: lambda cases, _: cases.end[None]}

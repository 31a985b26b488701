"""Defaults that can be told from the same value typed by the user."""


class Default(str):
    """A name in a signature that gives way when another option calls for something else."""


class DefaultNumber(int):
    """The same for a number."""

"""The ways in which a run ends early."""


class PluginError(Exception):
    """A failure, with a message for the user."""


class Cancelled(Exception):
    """The user cancelled the run."""

"""What the package raises and warns with."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message is one line that names the cause."""


class MarginError(InputError):
    """No filter keeps the requested stability margin."""


class DesignWarning(UserWarning):
    """The call went through, but its result may not be what was wanted."""

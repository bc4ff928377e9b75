"""One function for each command, which takes the parsed flags and the configuration."""

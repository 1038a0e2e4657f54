"""The traces of the named scenarios. docs/radio.md has the command that makes each."""

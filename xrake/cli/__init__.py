"""The command line, on top of the public interface. Its Python names are private."""

"""Files and tables, on top of the public interface. Private."""

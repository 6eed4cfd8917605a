"""Problems whose entries are coupled by more than their totals. Each is a `Coupling` of a system."""

"""The tap of SLEPc's eigensolvers."""

"""Setting a plug-in hybrid's state of charge while it stands (CRC E-142 Appendices B and C)."""

"""The five-cycle test of SAE J1634 Appendix B."""

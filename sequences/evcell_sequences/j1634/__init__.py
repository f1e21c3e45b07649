"""SAE J1634 (April 2021), with the off-dyno discharge of CRC report E-142, Appendix A."""

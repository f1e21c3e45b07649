"""Exact conversions from the customary units that the standards use."""

M_PER_MI = 1609.344
MPS_PER_MPH = M_PER_MI / 3600
KG_PER_LB = 0.45359237
N_PER_LBF = KG_PER_LB * 9.80665
S_PER_H = 3600.0

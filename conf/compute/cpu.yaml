# @package _global_
# Shortens a paper/* experiment to minutes on one core. Its schedule is in curriculum/cpu, its
# optimiser is Muon, and the other changes are in compute/cpu/paper. The other experiments are
# sized for a CPU already, and stay as they are.

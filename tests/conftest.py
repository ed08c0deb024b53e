import jgmm

jgmm.set_precision("float64")

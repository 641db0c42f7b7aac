"""`bmsd replay`: the pipeline on a recorded log, offline."""

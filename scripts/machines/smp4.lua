-- A small multiprocessor.
machine.configure { cpus = 4, memory = "4G" }

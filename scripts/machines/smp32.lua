-- A large multiprocessor. The host pays only for the memory that the guest touches.
machine.configure { cpus = 32, memory = "16G", paging = "sv48" }

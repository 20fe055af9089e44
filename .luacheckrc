std = "lua54"
max_line_length = 100
read_globals = { "console", "guest", "machine", "sim" }
exclude_files = { "target" }

-- This file only declares the API, for editors.
files["scripts/orrery.d.lua"] = { globals = read_globals, unused_args = false }

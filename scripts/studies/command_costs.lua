-- What do some everyday commands cost, and how much of that is the kernel's?
--
--   orrery run scripts/studies/command_costs.lua

local commands = {
  "true",
  "ls -lR /usr/lib",
  "seq 20000 | sort -r",
  "dd if=/dev/zero of=/tmp/zeros bs=1M count=16 status=none",
}

---The growth of each counter while `command` runs.
---@param command string
---@return table<string, integer>
local function measure(command)
  local before = sim.stats()
  local _, status = guest.exec("{ " .. command .. "; } >/dev/null")
  assert(status == 0, command .. " has failed")
  local grown = {}
  for name, count in pairs(sim.stats()) do
    grown[name] = count - before[name]
  end
  return grown
end

-- This keeps the boot out of the first row, which then shows what `guest.exec` itself costs.
guest.exec("true")

print("instructions  kernel  syscalls  faults  command")
for _, command in ipairs(commands) do
  local cost = measure(command)
  print(("%12d  %5.1f%%  %8d  %6d  %s"):format(
    cost.instructions,
    100 * cost["instructions.kernel"] / cost.instructions,
    cost["exceptions.syscall"],
    cost["exceptions.page_fault"],
    command
  ))
end

-- Boots two processors and runs a workload, and changes the processor model at random points all
-- the way. The seed also reaches the guest, so each seed has a digest of its own; it is the same
-- with the calls of `sim.mode` taken out.
--
--   orrery run scripts/studies/switch_models.lua --set seed=7

machine.configure { cpus = 2 }

local switches, transcript = 0, ""

---Runs the machine until the console shows `text`, mostly on the translator.
---@param text string
local function switch_until(text)
  while not transcript:find(text, 1, true) do
    sim.mode("positioning", "embra")
    assert(sim.run { instructions = math.random(4000000), seconds = 0.01 }, "the guest is off")
    sim.mode("positioning", "mipsy")
    sim.run { instructions = math.random(100000), seconds = 0.001 }
    switches, transcript = switches + 2, transcript .. console.read()
    assert(sim.time() < 60, "the console has not shown " .. text)
  end
end

switch_until("# ")
console.send("seq 30000 | gzip | gunzip | wc -l; echo finished $?\n")
switch_until("30000\nfinished 0")

print(("%d switches in %d instructions"):format(switches, sim.stats().instructions))
print(sim.digest())
